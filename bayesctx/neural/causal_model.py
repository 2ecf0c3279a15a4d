"""Running a causal language model, such as GPT-2, on the competing sentences of one utterance.

Such sentences are nearly alike, which saves work twice. Their tokens form a prefix tree, which goes through the model
as one sequence: each node has its depth as its position, and attends only to its ancestors. A shared prefix is thus
computed once, and exactly. Then, a sentence that ends as an earlier one does is followed for only `horizon` tokens
into that ending, and takes the earlier one's costs for the rest. A word's effect on tokens further on is small.
"""

import functools
import itertools
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import tokenizers
import torch
import transformers

from bayesctx.errors import InputError
from bayesctx.neural.extra import device_named, keep_freed_memory, working_type
from bayesctx.neural.options import DeviceOptions
from bayesctx.neural.pretrained import TOKENISER, Pretrained

Tokens = tuple[int, ...]

_TREE_NODES = 384  # Attention grows as the square of this, and each pass reads all the weights.
_ROUND_NODES = 32  # Each new shape of matrix is compiled afresh, so there should be few.
_ROWS_AT_ONCE = 8  # of the softmax, so that they stay in the processor's cache
_LONGEST = 1024  # tokens that are read together; a longer sentence starts afresh
_ROOT = -1
_ROUNDING = 0.05  # of the logits' spread, which is more than bfloat16 causes
_CAPITAL_ADVANTAGE = 2
_CAUSAL = "Give a model that predicts the next token, such as openai-community/gpt2."


class CausalModel:
    """A frozen model with its tokeniser."""

    def __init__(self, pretrained: Pretrained, options: DeviceOptions) -> None:
        keep_freed_memory()
        self._device = device_named(options.device)
        self._tokeniser, model = _tokeniser_of(pretrained), _model_of(pretrained)
        config = model.config.get_text_config()
        marks = (getattr(config, f"{name}_token_id", None) for name in ("bos", "eos"))
        starts = np.ravel(next((each for each in marks if each is not None), []))
        known = model.get_input_embeddings().num_embeddings
        if not len(starts) or not max(starts[0], *self._tokeniser.get_vocab().values()) < known:
            cause = "this model names no token that begins a text, or its tokeniser is not its own"
            raise InputError(cause, pretrained.name, remedy=_CAUSAL)
        self._start = int(starts[0])
        self._longest = max(min(getattr(config, "max_position_embeddings", _LONGEST), _LONGEST), 2)
        self._model = model.to(self._device, working_type(options.precision, self._device)).eval()
        self._check_causal(pretrained)
        self._reads_trees = self._can_read_trees()
        self._likely_case = functools.lru_cache(100_000)(self._likelier_case)

    def costs(self, sentences: Sequence[Sequence[str]], case: str, horizon: int) -> np.ndarray:
        """-ln p of each sentence. With a `horizon` of 0 every one is followed to its end."""
        whole = [(self._start, *self._tokens(self.text(words, case))) for words in sentences]
        endings: dict[Tokens, int] = {}  # the first sentence to have each
        heads, lenders = [], []
        for number, tokens in enumerate(whole):
            starts = range(1, len(tokens) - horizon if horizon else 0)
            shared = next((at for at in starts if tokens[at:] in endings), None)
            heads.append(tokens if shared is None else tokens[: shared + horizon])
            lenders.append(number if shared is None else endings[tokens[shared:]])
            for at in starts[: None if shared is None else shared - 1]:
                endings[tokens[at:]] = number
        costs = self.token_costs(heads)
        for number, (tokens, head, lender) in enumerate(zip(whole, heads, lenders, strict=True)):
            if lender != number:
                costs[number] = np.append(costs[number], costs[lender][len(head) - len(tokens) :])
        return np.array([each.sum() for each in costs])

    def text(self, words: Sequence[str], case: str) -> str:
        """The words as the model is to read them."""
        text = " ".join(map(self._likely_case, words) if case == "likely" else words)
        return text.lower() if case == "lower" else text

    def token_costs(self, sequences: Sequence[Tokens]) -> list[np.ndarray]:
        """-ln p of each token after the first, for sequences that begin with the same token."""
        step = self._longest - 1
        pieces = [[(each[0], *each[at : at + step]) for at in range(1, len(each), step)] for each in sequences]
        found: dict[Tokens, np.ndarray] = {}
        for group in self._groups(sorted({piece for each in pieces for piece in each})):
            found |= zip(group, self._costs_in_one_pass(group), strict=True)
        return [np.concatenate([np.zeros(0), *map(found.__getitem__, each)]) for each in pieces]

    def _tokens(self, text: str) -> list[int]:
        return self._tokeniser.encode(text, add_special_tokens=False).ids

    def _likelier_case(self, word: str) -> str:
        """A word gets a capital if that makes fewer tokens, or a far commoner one: tokens are numbered by frequency."""
        lower, capital = (self._tokens(f" {each}") or [0] for each in (word.lower(), word.capitalize()))
        is_name = (len(capital), _CAPITAL_ADVANTAGE * capital[0]) < (len(lower), lower[0])
        return word.capitalize() if is_name else word.lower()

    def _groups(self, ordered: Sequence[Tokens]) -> Iterator[list[Tokens]]:
        """Runs of sorted sequences, whose trees are of like size."""
        shared = [len(os.path.commonprefix(pair)) for pair in itertools.pairwise([(), *ordered])]
        sizes = np.cumsum([len(each) - count for each, count in zip(ordered, shared, strict=True)])
        numbers = np.arange(len(ordered))
        if self._reads_trees and len(ordered):
            numbers = (sizes - 1) * -(-sizes[-1] // _TREE_NODES) // sizes[-1]
        for number in np.unique(numbers):
            yield [ordered[at] for at in np.flatnonzero(numbers == number).tolist()]

    def _costs_in_one_pass(self, sequences: Sequence[Tokens]) -> list[np.ndarray]:
        nodes: dict[tuple[int, int], int] = {}  # by parent and token
        paths = []  # of each sequence: the node that predicts each token
        for tokens in sequences:
            path = [_ROOT]
            for token in tokens[:-1]:
                path.append(nodes.setdefault((path[-1], token), len(nodes)))
            paths.append(path[1:])
        logits = self._logits(list(nodes), as_tree=self._reads_trees)
        totals = torch.cat([_log_sum_exp(rows.float()) for rows in logits.split(_ROWS_AT_ONCE)])
        rows, columns = [node for path in paths for node in path], [token for each in sequences for token in each[1:]]
        costs = (totals[rows] - logits[rows, columns].float()).cpu().numpy().astype(np.float64)
        if not np.isfinite(costs).all():
            raise InputError("the language model's scores are not numbers", remedy="Try --precision float32.")
        return np.split(costs, np.cumsum([len(path) for path in paths])[:-1])

    @torch.inference_mode()
    def _logits(self, nodes: Sequence[tuple[int, int]], *, as_tree: bool) -> torch.Tensor:
        """(nodes, vocabulary) from each node's parent and token. Unless `as_tree`, the nodes must form a chain."""
        size = len(nodes) + (-len(nodes) % _ROUND_NODES if as_tree else 0)
        tokens = [token for _, token in nodes] + [self._start] * (size - len(nodes))
        inputs = {"input_ids": torch.tensor([tokens])}
        if as_tree:
            sees = np.eye(size, dtype=bool)
            for node, (parent, _) in enumerate(nodes):
                if parent != _ROOT:
                    sees[node] |= sees[parent]
            dtype = self._model.dtype
            mask = torch.zeros(size, size, dtype=dtype).masked_fill(torch.tensor(~sees), torch.finfo(dtype).min)
            inputs |= {"attention_mask": mask[None, None], "position_ids": torch.tensor(sees.sum(axis=1) - 1)[None]}
        inputs = {name: each.to(self._device) for name, each in inputs.items()}
        return self._model(**inputs, use_cache=False).logits[0, : len(nodes)]

    def _check_causal(self, pretrained: Pretrained) -> None:
        """The library also loads a model like BERT as a causal one, though it reads the words that it predicts."""
        first, second = (self._logits([(_ROOT, self._start), (0, token)], as_tree=False)[0] for token in (1, 2))
        if not torch.allclose(first, second, rtol=1e-4, atol=1e-4):
            raise InputError("this is not a causal language model", pretrained.name, remedy=_CAUSAL)

    def _can_read_trees(self) -> bool:
        """Some models ignore the mask or the positions, or refuse them. They read one sentence at a time."""
        root, siblings = (_ROOT, self._start), [(0, 1)] * (_ROUND_NODES - 2)
        chain = self._logits([root, (0, 2)], as_tree=False)[-1].float()
        try:
            tree = self._logits([root, *siblings, (0, 2)], as_tree=True)[-1].float()
        except Exception:  # Each kind of model refuses in its own way.
            return False
        return bool((tree - chain).std() < _ROUNDING * chain.std())


def _log_sum_exp(logits: torch.Tensor) -> torch.Tensor:
    """By the softmax, which is one fused kernel, and several times as fast as ``torch.logsumexp``."""
    return logits[:, 0] - logits.log_softmax(dim=1)[:, 0]


def _tokeniser_of(pretrained: Pretrained) -> tokenizers.Tokenizer:
    try:
        tokeniser = tokenizers.Tokenizer.from_file(str(pretrained.folder / TOKENISER))
    except Exception as error:  # The library raises no narrower kind.
        cause = f"this model has no usable {TOKENISER} ({str(error).strip().splitlines()[0]})"
        raise InputError(cause, pretrained.name, remedy="Save the model's tokeniser beside it.") from None
    tokeniser.no_padding()
    tokeniser.no_truncation()
    tokeniser.encode_special_tokens = True  # A word that is spelt like a marker is only text.
    return tokeniser


def _model_of(pretrained: Pretrained) -> Any:
    from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

    settings = pretrained.config()
    if str(kind := settings.get("model_type")) not in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES or kind == "whisper":
        raise InputError(f"a model of the type '{kind}' is no causal language model", pretrained.name, remedy=_CAUSAL)
    # This is the same function as GPT-2's, in one kernel rather than eight.
    faster = {"activation_function": "gelu_pytorch_tanh"} if settings.get("activation_function") == "gelu_new" else {}
    model = pretrained.load(transformers.AutoModelForCausalLM, faster).requires_grad_(False)
    # GPT-2's logits lie near -100, where bfloat16 has steps of 0.5. A shift that all share leaves the softmax as it is.
    head = model.get_output_embeddings()
    if isinstance(head, torch.nn.Linear) and not any("cap" in key and settings[key] for key in settings):
        head.weight = torch.nn.Parameter(head.weight.float() - head.weight.float().mean(dim=0), requires_grad=False)
    return model
