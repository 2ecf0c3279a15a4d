"""Causal language models small enough for tests, saved as the library saves real ones."""

import pytest
from tiny import WORDS


def save_tiny_lm(folder, kind="gpt2", sentences=(), **changes):
    """A model of the tiny language's words. Its weights are random, unless it is to learn `sentences` by heart."""
    torch, transformers = pytest.importorskip("torch"), pytest.importorskip("transformers")
    import tokenizers

    numbers = {word: at for at, word in enumerate(["<s>", "<unk>", "Kim", *WORDS])}
    tokeniser = tokenizers.Tokenizer(tokenizers.models.WordLevel(numbers, "<unk>"))
    tokeniser.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    sizes = {"vocab_size": len(numbers), "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
    sizes |= {"bos_token_id": 0, "eos_token_id": 0, "initializer_range": 0.05 if sentences else 0.3}
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_config(transformers.AutoConfig.for_model(kind, **sizes | changes))
    if sentences:
        rows = [[0, *map(numbers.get, words)] for words in sentences]
        labels = torch.tensor([row + [-100] * (max(map(len, rows)) - len(row)) for row in rows])
        optimiser = torch.optim.Adam(model.eval().parameters(), 0.01)
        for _ in range(60):
            optimiser.zero_grad()
            model(labels.clamp(min=0), labels=labels).loss.backward()
            optimiser.step()
    model.save_pretrained(folder)
    tokeniser.save(str(folder / "tokenizer.json"))
    return model.eval(), numbers
