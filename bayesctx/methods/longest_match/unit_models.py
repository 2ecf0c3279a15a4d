"""Models of a vocabulary's longest-match units, added up from word accumulators with no audio.

Each unit becomes a phone of a new lexicon, so the ordinary graph and decoder serve.

A unit's weights and transitions are the sums over the positions where it occurs in its context, divided by their
frames. That is one EM step, in which the codebooks do not change. The estimate is smoothed by the same unit with one
neighbour on each side, that by the unit alone, and that by its phones. A demi-syllable that training never heard is
therefore made of its phones' states.

``units.json`` has the options ``unit`` and ``limit``, the numbers of ``words``, ``units`` and ``parameters``, the mean
training ``samples`` of a unit, and the ``unseen`` words, whose pronunciations training never heard.
"""

import json
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.formats.ragged import offsets_of
from bayesctx.formats.text import quoted, read_lines, some, write_lines
from bayesctx.jobs.files import check_apart
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.kernels import kernel
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.lm.ngram import NgramModel
from bayesctx.methods.longest_match.units import EDGE, FINAL, INITIAL, LIMITS, Match, Occurrences, Speller, Unit
from bayesctx.methods.longest_match.word_accumulators import ACCUMULATORS_FILE, ROWS, STATES, WordAccumulators
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel
from bayesctx.model.interfaces import NO_STATE
from bayesctx.model.tree import DecisionTree
from bayesctx.train.gmm.codebook_weights import shared_outputs, smoothed_self_loop, smoothed_weights

log = logging.getLogger(__name__)
SUMMARY_FILE, SUMMARY_VERSION = "units.json", 1
_MAX_UNITS = np.iinfo(np.int16).max // PLACES - FILLERS  # a graph numbers its phones in 16 bits
# A state is (its first row, the row after its last, the state of the phone that smooths it). A vowel's second half
# has one state, so that a word has as many states, and the same least length, in demi-syllables as in phones.
_WHOLE, _FIRST_HALF, _SECOND_HALF = ((0, 1, 0), (1, 3, 1), (3, 4, 2)), ((0, 1, 0), (1, 2, 1)), ((2, 4, 2),)


@dataclass(frozen=True)
class UnitOptions:
    """The ``[units]`` table."""

    unit: str
    limit: str
    min_samples: int
    prior_frames: float
    vowels: Sequence[str]

    def __post_init__(self) -> None:
        require(self.unit in ("phone", "demi-syllable"), "unit", "phone or demi-syllable")
        require(self.limit in LIMITS, "limit", "none, one or word")
        require(self.min_samples >= 1, "min_samples", "1 or more")
        require(self.prior_frames > 0, "prior_frames", "above 0")


class UnitBuilder:
    """The units of some pronunciations, and their models."""

    def __init__(
        self,
        phones: AcousticModel,
        stored: WordAccumulators,
        vocabulary: Sequence[tuple[int, ...]],
        options: UnitOptions,
    ) -> None:
        self._phones, self._stored, self._options = phones, stored, options
        known = {vowel.upper() for vowel in options.vowels}
        vowels = [number for number, name in enumerate(phones.phones) if name.upper().rstrip("012") in known]
        require(bool(vowels) or options.unit == "phone", "vowels", "a list of the lexicon's vowels, for demi-syllables")
        words, limit = stored.words, LIMITS[options.limit]
        self._speller = Speller(vowels, words, demi_syllables=options.unit != "phone")
        self._training = [self._speller.spell(word) for word in words]
        spellings = [self._speller.spell(word) for word in vocabulary]
        texts = [word.text for word in self._training]
        self.found = Occurrences.find(texts, stored.samples.tolist(), [word.text for word in spellings], limit)
        self.min_samples = options.min_samples
        while True:
            self.matches = [self.found.longest_matches(word, limit, self.min_samples) for word in spellings]
            self.units = sorted({match for word in self.matches for match in word})
            if len(self.units) <= _MAX_UNITS:
                break
            if all(len(match.text) == 1 for match in self.units):
                cause = f"this vocabulary has {len(self.units):,} units, and a graph holds {_MAX_UNITS:,}"
                raise InputError(cause, remedy="Use fewer words, or phones as the unit.")
            # The number of units falls a little more slowly than the threshold rises.
            self.min_samples = math.ceil(self.min_samples * 1.05 * (len(self.units) / _MAX_UNITS) ** 1.5)
        if self.min_samples > options.min_samples:
            log.warning("A graph holds %d units, so min_samples is raised to %d.", _MAX_UNITS, self.min_samples)

    def name(self, number: int) -> str:
        """Such as ``0412:#,K-AE+T``, where # is the word's edge, and ``K.AE~`` or ``~AE.T`` is a demi-syllable."""
        text, centre = self.units[number]
        names = ["#" if character == EDGE else self._plain_name(self._speller.unit(character)) for character in text]
        left, right = ",".join(names[:centre]), ",".join(names[centre + 1 :])
        return f"{number:04}:{left}{'-' * bool(left)}{names[centre]}{'+' * bool(right)}{right}"

    def model(self) -> AcousticModel:
        """Smoothing backs off in three steps: to one unit of context on each side, to no context, then to phones."""
        outputs = shared_outputs(self._phones)
        weights, self_loop = outputs.weights, self._phones.self_loop
        layouts = {
            match.text[match.centre]: _layout(self._speller.unit(match.text[match.centre])) for match in self.units
        }
        states = {Match(character, 0): layout[:, 2] for character, layout in layouts.items()}
        parents: dict[Match, Match] = {}
        for limit in LIMITS.values():
            wanted = {match.within(limit): parents.get(match, match.within(0)) for match in self.units}
            new = [match for match, parent in wanted.items() if limit == 0 or match != parent]
            if new:
                prior = np.concatenate([states[wanted[match]] for match in new])
                counts, frames, visits = self._added_up(new, layouts)
                bounds = len(self_loop) + offsets_of([len(layouts[match.text[match.centre]]) for match in new])
                states |= {match: np.arange(*bounds[at : at + 2]) for at, match in enumerate(new)}
                strength = self._options.prior_frames
                weights = np.concatenate([weights, smoothed_weights(counts, frames, weights[prior], strength)])
                self_loop = np.concatenate([self_loop, smoothed_self_loop(visits, frames, self_loop[prior], strength)])
            parents = {match: match.within(limit) for match in self.units}
        paths = [*np.arange(FILLERS * STATES).reshape(FILLERS, STATES), *(states[match] for match in self.units)]
        kept = np.concatenate(paths)
        outputs = replace(
            outputs,
            weights=weights[kept],
            codebooks=np.zeros_like(outputs.codebooks, shape=(len(kept), len(outputs.columns))),
        )
        names = (*self._phones.phones[:FILLERS], *map(self.name, range(len(self.units))))
        return replace(
            self._phones,
            phones=names,
            tying=_table([len(path) for path in paths]),
            outputs=outputs,
            self_loop=self_loop[kept],
        )

    def _added_up(self, matches: Sequence[Match], layouts: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
        """The Gaussians' counts, the frames and the visits of each state of these units."""
        stored, training, offsets = self._stored, self._training, self._stored.word_offsets.tolist()
        starts = [
            [offsets[word] + training[word].starts[first + centre - 1] for word, first in self.found.places[text]]
            for text, centre in matches
        ]
        own = [layouts[text[centre]] for text, centre in matches]
        owners = np.repeat(np.arange(len(matches)), [len(layout) for layout in own])
        counts = np.zeros((len(owners), shared_outputs(self._phones).weights.shape[1]), np.float32)
        first_rows = ROWS * np.array([start for each in starts for start in each], np.int64)
        sources = stored.frames, stored.row_offsets, stored.gaussians, stored.counts
        frames = _add_rows(
            owners, np.concatenate(own), offsets_of(list(map(len, starts))), first_rows, *sources, counts
        )
        visits = np.array([self.found.samples[match.text] for match in matches])[owners]
        return counts, frames, np.minimum(visits, frames)

    def _plain_name(self, unit: Unit) -> str:
        return (
            "~" * (unit.cut == FINAL)
            + ".".join(self._phones.phones[phone] for phone in unit.phones)
            + "~" * (unit.cut == INITIAL)
        )


def read_vocabulary(path: Path, lang: Lang) -> list[int]:
    """The lexicon's number for each word of a file of one word a line."""
    numbers, missing = {}, []
    for line, word in read_lines(path):
        if len(word.split()) > 1:
            raise InputError(f"{quoted(word)} is not one word", path, line, "Write one word on each line.")
        number = lang.find(word)
        if number is None or min(phones.min() for phones in lang.pronunciations(number)) < FILLERS * PLACES:
            missing.append((line, quoted(word)))
        else:
            numbers[number] = line
    if missing:
        cause = f"the lexicon has no pronunciation of {some(word for _, word in missing)}"
        raise InputError(cause, path, missing[0][0], "Add them to the lexicon, or leave them out.")
    if not numbers:
        raise InputError("there are no words here", path, remedy="Write one word on each line.")
    return sorted(numbers)


def build_units(vocabulary: Path, lang_dir: Path, accumulators: Path, out: Path, options: UnitOptions) -> None:
    """The ``build-units`` stage."""
    check_apart([lang_dir, accumulators], out)
    lang, phones = Lang.load(lang_dir), AcousticModel.load(accumulators / MODEL_FILE)
    stored, words = WordAccumulators.load(accumulators / ACCUMULATORS_FILE), read_vocabulary(vocabulary, lang)
    phones.check_phones(lang.phones, lang_dir)
    width = shared_outputs(phones).weights.shape[1]
    if stored.gaussians.max(initial=0) >= width or stored.phones.max(initial=0) >= len(phones.phones):
        remedy = "Run 'bayesctx accumulate-words' again."
        raise InputError("these counts belong to another model", accumulators / ACCUMULATORS_FILE, remedy=remedy)

    def build(stage: Stage) -> None:
        prons = [(lang.words[word], pron) for word in words for pron in range(*lang.word_prons[word : word + 2])]
        plain, bounds = (lang.pron_phones // PLACES).tolist(), lang.pron_offsets
        said = [tuple(plain[bounds[pron] : bounds[pron + 1]]) for _, pron in prons]
        builder = UnitBuilder(phones, stored, said, options)
        model = builder.model()
        names = dict(zip(builder.units, model.phones[FILLERS:], strict=True))
        entries = (
            (word, [names[match] for match in matches], float(np.exp(-lang.pron_cost[pron])))
            for (word, pron), matches in zip(prons, builder.matches, strict=True)
        )
        model.save(stage.out / MODEL_FILE)
        Lang.from_entries(entries).save(stage.out)
        NgramModel.isolated(lang.words[word] for word in words).save(stage.out)
        trained = set(stored.words)
        heard = {word for (word, _), pron in zip(prons, said, strict=True) if pron in trained}
        samples = float(np.mean([builder.found.samples[match.text] for match in builder.units]))
        summary: dict[str, Any] = {"version": SUMMARY_VERSION, "unit": options.unit, "limit": options.limit}
        summary |= {"words": len(words), "units": len(builder.units), "samples": round(samples, 1)}
        summary |= {"parameters": model.outputs.parameter_count, "unseen": sorted({word for word, _ in prons} - heard)}
        write_lines(stage.out / SUMMARY_FILE, [json.dumps(summary)])
        log.info("%d words have %d units, of %.1f samples on average.", len(words), len(builder.units), samples)

    inputs = [vocabulary, lang_dir / "lang.npz", accumulators / MODEL_FILE, accumulators / ACCUMULATORS_FILE]
    run_stage("build-units", out, inputs=inputs, options={"units": options}, build=build)


def _layout(unit: Unit) -> np.ndarray:
    """(states, 3): a range of rows, counted from the first phone, and the state in the phones' model."""
    shapes: list[Sequence[tuple[int, int, int]]] = [_WHOLE] * len(unit.phones)
    if unit.cut == INITIAL:
        shapes[-1] = _FIRST_HALF
    elif unit.cut == FINAL:
        shapes[0] = _SECOND_HALF
    return np.concatenate(
        [np.add(shape, [ROWS * at, ROWS * at, STATES * unit.phones[at]]) for at, shape in enumerate(shapes)]
    )


def _table(lengths: Sequence[int]) -> DecisionTree:
    """A tying in which phone i has its own path of ``lengths[i]`` states."""
    used = np.arange(max(lengths)) < np.array(lengths)[:, None]
    roots = np.full(used.shape, NO_STATE, np.int32)
    roots[used] = np.arange(used.sum())
    return replace(
        DecisionTree.monophone(sum(lengths), 1), roots=roots, sets=np.zeros((0, PLACES * len(roots) + 1), np.bool_)
    )


@kernel
def _add_rows(
    owners: np.ndarray, layouts: np.ndarray, offsets: np.ndarray, first_rows: np.ndarray, row_frames: np.ndarray,
    row_offsets: np.ndarray, gaussians: np.ndarray, counts: np.ndarray, totals: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Fill `totals` with each state's rows in every occurrence of its unit, ``owners[state]``; gives its frames."""
    frames, total = np.zeros(len(owners), np.int64), np.empty(totals.shape[1])
    for state in range(len(owners)):
        total[:] = 0.0
        for first in first_rows[offsets[owners[state]] : offsets[owners[state] + 1]]:
            low, high = first + layouts[state, 0], first + layouts[state, 1]
            frames[state] += row_frames[low:high].sum()
            for at in range(row_offsets[low], row_offsets[high]):
                total[gaussians[at]] += counts[at]
        for gaussian in range(len(total)):
            totals[state, gaussian] = total[gaussian]
    return frames
