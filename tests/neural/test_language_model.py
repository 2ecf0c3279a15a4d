import json

import numpy as np
import pytest
from tiny import WORDS
from tiny_lm import save_tiny_lm

from bayesctx.errors import InputError
from bayesctx.neural.language_model import NeuralLm, SentenceScorer
from bayesctx.neural.options import DeviceOptions

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.slow  # Importing the library takes seconds.

BEST = "a aim ask kim kimi kus ma mask musik sam ski us".split()
SENTENCES = [
    BEST,
    [],
    BEST[:5],
    ["us", *BEST[1:]],
    [*BEST[:3], *BEST[4:]],
    [*BEST[:-1], "a"],
    ["us", "a", *BEST[2:]],
    BEST,
]


def scorer(folder, horizon=0, case="lower", precision="float32"):
    return SentenceScorer(NeuralLm(str(folder), "", case, horizon).pinned(), DeviceOptions("cpu", precision))


def plain_costs(model, numbers, words):
    tokens = torch.tensor([0, *map(numbers.get, words)])
    with torch.no_grad():
        return -model(tokens[None]).logits[0].log_softmax(1)[torch.arange(len(words)), tokens[1:]].numpy()


@pytest.mark.parametrize(("kind", "reads_trees"), [("gpt2", True), ("llama", True), ("mpt", False), ("bloom", False)])
def test_shared_prefixes_give_the_costs_of_each_sentence_alone(tmp_path, monkeypatch, kind, reads_trees):
    model, numbers = save_tiny_lm(tmp_path, kind, **({"intermediate_size": 32} if kind == "llama" else {}))
    sentences = [*SENTENCES, *np.random.default_rng(0).choice(WORDS[:3], (20, 5)).tolist()]
    wanted = [plain_costs(model, numbers, words).sum() for words in sentences]
    assert scorer(tmp_path).loaded()._reads_trees == reads_trees
    assert scorer(tmp_path).costs(sentences) == pytest.approx(wanted, abs=1e-3)
    monkeypatch.setattr("bayesctx.neural.causal_model._TREE_NODES", 10)
    assert scorer(tmp_path).costs(sentences) == pytest.approx(wanted, abs=1e-3)
    assert scorer(tmp_path).costs([[]]).tolist() == [0]
    assert scorer(tmp_path, precision="bfloat16").costs(sentences) == pytest.approx(wanted, rel=0.03)


def test_beyond_the_horizon_a_sentence_takes_an_earlier_ones_costs(tmp_path):
    model, numbers = save_tiny_lm(tmp_path)
    own = [plain_costs(model, numbers, words) for words in SENTENCES]
    wanted = [each.sum() for each in own]
    for at, (changed, rest) in {3: (1, 9), 4: (3, 6), 6: (2, 8)}.items():
        wanted[at] = own[at][: changed + 2].sum() + own[0][-rest:].sum()
        assert abs(wanted[at] - own[at].sum()) > 0.01
    assert scorer(tmp_path, horizon=2).costs(SENTENCES) == pytest.approx(wanted, abs=1e-3)


def test_a_sentence_longer_than_the_model_reads_starts_afresh(tmp_path):
    model, numbers = save_tiny_lm(tmp_path, max_position_embeddings=6)
    wanted = sum(plain_costs(model, numbers, BEST[at : at + 5]).sum() for at in (0, 5, 10))
    assert scorer(tmp_path).costs([BEST]) == pytest.approx([wanted], abs=1e-3)


def test_a_word_gets_a_capital_if_that_is_its_commoner_token(tmp_path):
    save_tiny_lm(tmp_path, vocab_size=20)
    tokeniser = json.loads((tmp_path / "tokenizer.json").read_text())
    tokeniser["model"]["vocab"] |= {"Ask": 15}
    (tmp_path / "tokenizer.json").write_text(json.dumps(tokeniser))
    texts = [scorer(tmp_path).loaded().text(["ASK", "KIM"], case) for case in ("likely", "lower", "keep")]
    assert texts == ["ask Kim", "ask kim", "ASK KIM"]


def test_code_that_comes_with_a_model_is_not_run(tmp_path):
    save_tiny_lm(tmp_path)
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\n")
    own = {"auto_map": {"AutoConfig": "own.Config", "AutoModelForCausalLM": "own.Model"}}
    (tmp_path / "config.json").write_text(json.dumps(json.loads((tmp_path / "config.json").read_text()) | own))
    assert scorer(tmp_path).costs([BEST])[0] > 0 and not (tmp_path / "ran").exists()


def test_unusable_models_are_refused(tmp_path):
    save_tiny_lm(tmp_path / "bert", "bert", intermediate_size=32)
    with pytest.raises(InputError, match="not a causal"):
        scorer(tmp_path / "bert").loaded()
    save_tiny_lm(tmp_path, vocab_size=5)
    with pytest.raises(InputError, match="tokeniser is not its own"):
        scorer(tmp_path).loaded()
    pinned = scorer(tmp_path)
    (tmp_path / "tokenizer.json").unlink()
    with pytest.raises(InputError, match="not the language model that was used"):
        pinned.loaded()
    with pytest.raises(InputError, match=r"no usable tokenizer\.json"):
        scorer(tmp_path).loaded()
