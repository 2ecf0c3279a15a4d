"""Semi-continuous phone models, and under them the accumulators of each training word and position.

The accumulators are the intermediates of the longest-match paper's section 3: any unit's weights and transitions are
sums of them and a division. A word is known by its pronunciation. Each of its phones has four *rows*: its first
state, the two halves of its middle state, and its last state, so that phones and demi-syllables both add up from them.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayesctx.config import defaults, require
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.mfcc import plain_options
from bayesctx.formats.bundle import BundleFormat, array_fields
from bayesctx.formats.ragged import offsets_of, ranges
from bayesctx.formats.schema import Integers, Offsets, Reals, check_arrays, expect
from bayesctx.jobs.files import check_apart
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.kernels import kernel
from bayesctx.lang.phones import ALONE, BEGIN, FILLERS, PLACES
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel
from bayesctx.model.codebooks import SharedCodebooks
from bayesctx.model.context import CENTRE, ContextCounts
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.model.tree import DecisionTree
from bayesctx.search.alignments import AlignedChunk, AlignedSpeech, AlignmentArchive
from bayesctx.search.segments import fit_durations
from bayesctx.train.gmm.codebook_weights import gaussian_counts, shared_outputs, smoothed_self_loop, smoothed_weights
from bayesctx.train.gmm.finite import save_trained
from bayesctx.train.gmm.fit_mixture import MixtureOptions, fit_mixture

log = logging.getLogger(__name__)
ACCUMULATORS_FILE = "accumulators.npz"
STATES, ROWS = 3, 4  # of a phone
_ARRAYS = {
    "word_offsets": Offsets("words+1", into="phones", shortest=1),
    "phones": Integers("phones"),
    "samples": Integers("words"),
    "frames": Integers("rows"),
    "row_offsets": Offsets("rows+1", into="counts"),
    "gaussians": Integers("counts"),
    "counts": Reals("counts", least=0),
}
_FORMAT = BundleFormat("word accumulators", 1, lambda bundle: _check_accumulators(bundle.arrays))
_SAMPLE = BundleFormat("sample of frames", 1)
_CODEBOOK = BundleFormat("codebook", 1)
_PRIOR_FRAMES = 10.0  # Each phone's weights get this many frames of the codebook's own, so that none is zero.


@dataclass(frozen=True)
class CodebookOptions:
    """The ``[codebooks]`` table."""

    stream_dims: Sequence[int]
    stream_gaussians: Sequence[int]
    sample_frames: int
    weight_iterations: int
    min_posterior: float

    def __post_init__(self) -> None:
        sizes = [*self.stream_dims, *self.stream_gaussians]
        require(len(self.stream_dims) == len(self.stream_gaussians), "stream_gaussians", "as long as stream_dims")
        require(
            0 < min(sizes, default=0) and sum(sizes) < 2**15, "stream_dims and stream_gaussians", "1 or more, and small"
        )
        require(self.sample_frames >= 1000, "sample_frames", "1,000 or more")
        require(self.weight_iterations >= 1, "weight_iterations", "1 or more")
        require(0 <= self.min_posterior <= 1, "min_posterior", "from 0 to 1")

    def suited_to(self, features: Mapping[str, Any]) -> CodebookOptions:
        """The default streams are those of the paper's features. Our other front ends get one for each derivative."""
        is_default = list(self.stream_dims) == defaults()[0]["codebooks"]["stream_dims"]
        if not is_default or sum(self.stream_dims) == features["dim"] or not (plain := plain_options(features)):
            return self
        first, later = self.stream_gaussians[:2]
        return replace(self, stream_dims=plain.dims_by_order, stream_gaussians=[first, *[later] * plain.deltas])


@dataclass(frozen=True)
class WordAccumulators:
    """Phone i of `phones` owns the `ROWS` rows from ``ROWS * i``. The counts are a sparse matrix, row by row."""

    word_offsets: np.ndarray  # (words + 1,) into phones
    phones: np.ndarray  # without their positions in the word
    samples: np.ndarray  # (words,) how often each was said, and so how often each of its states was left
    frames: np.ndarray  # (rows,)
    row_offsets: np.ndarray  # (rows + 1,) into the next two
    gaussians: np.ndarray  # int16 columns of the weights
    counts: np.ndarray  # float32 sums of posteriors

    @property
    def words(self) -> list[tuple[int, ...]]:
        """Each word's phones."""
        phones, offsets = self.phones.tolist(), self.word_offsets.tolist()
        return [tuple(phones[first:last]) for first, last in zip(offsets, offsets[1:], strict=False)]

    @classmethod
    def of(cls, speech: AlignedSpeech, model: AcousticModel, min_posterior: float) -> WordAccumulators:
        """One pass over aligned speech. A frame counts for its likeliest Gaussians only, so rows are sparse."""
        phones, places = np.divmod(speech.segments.windows[:, CENTRE], PLACES)
        paths = model.tying.paths(speech.segments.windows)
        durations = fit_durations(speech.durations, paths)
        is_speech, starts = phones >= FILLERS, np.flatnonzero((places == BEGIN) | (places == ALONE))
        tokens = [tuple(each.tolist()) for each in np.split(phones, starts)[1:] if each[0] >= FILLERS]
        words, offsets, numbers = _numbered(tokens)
        first, middle, last = durations[is_speech].T
        lengths = np.column_stack([first, middle - middle // 2, middle // 2, last]).ravel()
        rows = np.repeat(ranges(ROWS * offsets[numbers], ROWS * offsets[numbers + 1]), lengths)
        frames = speech.frames[np.repeat(is_speech, durations.sum(axis=1))]
        states, outputs = np.repeat(paths[is_speech], durations[is_speech].ravel()), shared_outputs(model)
        found = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.float32))]
        for block, own, shares in outputs.posteriors(frames, states):
            found.append(_likeliest(shares, rows[block], own.start, min_posterior))
        at, columns, values = map(np.concatenate, zip(*found, strict=True))
        counts = csr_array((values.astype(np.float64), (at, columns)), (ROWS * offsets[-1], outputs.weights.shape[1]))
        return cls._packed(
            words, np.bincount(numbers, minlength=len(words)), np.bincount(rows, minlength=counts.shape[0]), counts
        )

    @classmethod
    def merged(cls, files: Sequence[Path], width: int) -> WordAccumulators:
        """The sum of several files, in float64 and in order; a row has `width` columns."""
        words, offsets, _ = _numbered({word for file in files for word in cls.load(file).words})
        number_of = {word: number for number, word in enumerate(words)}
        samples, frames = np.zeros(len(words), np.int64), np.zeros(ROWS * offsets[-1], np.int64)
        counts = csr_array((len(frames), width))
        for part in map(cls.load, files):
            numbers = np.array([number_of[word] for word in part.words], np.int64)  # rising: both are sorted
            rows, sizes = ranges(ROWS * offsets[numbers], ROWS * offsets[numbers + 1]), np.zeros_like(frames)
            samples[numbers] += part.samples
            frames[rows] += part.frames
            sizes[rows] = np.diff(part.row_offsets)
            counts = counts + csr_array((part.counts, part.gaussians, offsets_of(sizes)), counts.shape)
        return cls._packed(words, samples, frames, counts)

    @classmethod
    def _packed(
        cls, words: Sequence[tuple[int, ...]], samples: np.ndarray, frames: np.ndarray, counts: csr_array
    ) -> WordAccumulators:
        spelt = (
            offsets_of([len(word) for word in words]),
            np.array([phone for word in words for phone in word], np.int32),
        )
        sparse = counts.indptr.astype(np.int64), counts.indices.astype(np.int16), counts.data.astype(np.float32)
        return cls(*spelt, samples, frames, *sparse)

    def save(self, path: Path) -> None:
        """Write the file `path`."""
        _FORMAT.write(path, array_fields(self))

    @classmethod
    def load(cls, path: Path) -> WordAccumulators:
        """Map the file `path` into memory."""
        return cls(**_FORMAT.read(path).arrays)


def _check_accumulators(arrays: dict[str, np.ndarray]) -> None:
    sizes = check_arrays(arrays, _ARRAYS)
    expect(sizes["rows"] == ROWS * sizes["phones"], "its rows do not fit its phones")


def accumulate_words(
    data: Path, alignments: Path, out: Path, options: CodebookOptions, mixtures: MixtureOptions, jobs: JobOptions
) -> None:
    """The ``accumulate-words`` stage."""
    check_apart([alignments], out)
    features, archive = FeatureSet.open(data), AlignmentArchive.open(alignments)
    options = options.suited_to(features.settings)
    if sum(options.stream_dims) != features.dim:
        cause = f"these features have {features.dim} values a frame, but the streams {sum(options.stream_dims)}"
        raise InputError(cause, data, remedy="Set stream_dims under [codebooks] in a --config file.")

    def build(stage: Stage) -> None:
        chunks, tree = archive.chunks(features), DecisionTree.monophone(len(archive.phones), STATES)
        stride = -(-sum(sum(chunk.features.frame_counts.values()) for chunk in chunks) // options.sample_frames)
        samples = stage.map("sample", _sample_chunk, [_SampleTask(chunk, tree, stride) for chunk in chunks])
        tasks = [_CodebookTask(samples, stream, options, mixtures) for stream in range(len(options.stream_dims))]
        codebooks = stage.map("codebooks", _fit_codebook, tasks)
        task = _PhonesTask(samples, codebooks, archive.phones, features.settings, options.weight_iterations)
        model = stage.map("phones", _fit_phones, [task])[0]
        parts = stage.map(
            "accumulate", _accumulate_chunk, [_AccumulateTask(chunk, model, options.min_posterior) for chunk in chunks]
        )
        width = shared_outputs(AcousticModel.load(model)).weights.shape[1]
        total = stage.once("merge", lambda path: WordAccumulators.merged(parts, width).save(path))
        stage.keep(model, MODEL_FILE)
        stage.keep(total, ACCUMULATORS_FILE)
        said = WordAccumulators.load(total).samples
        log.info("Accumulated %d samples of %d pronunciations, over %d Gaussians.", said.sum(), len(said), width)

    settings = {"codebooks": options, "mixtures": mixtures}
    run_stage(
        "accumulate-words", out, inputs=[*features.files, *archive.files], options=settings, build=build, jobs=jobs
    )


def _numbered(tokens: Iterable[tuple[int, ...]]) -> tuple[list[tuple[int, ...]], np.ndarray, np.ndarray]:
    """The distinct words in order, their phones' offsets, and each token's word."""
    words = sorted(set(tokens := list(tokens)))
    number_of = {word: number for number, word in enumerate(words)}
    return words, offsets_of([len(word) for word in words]), np.array([number_of[each] for each in tokens], np.int64)


class _SampleTask(NamedTuple):
    chunk: AlignedChunk
    tree: DecisionTree
    stride: int  # one frame in this many is kept


def _sample_chunk(task: _SampleTask, path: Path) -> None:
    speech = task.chunk.load()
    paths = task.tree.paths(speech.segments.windows)
    durations = fit_durations(speech.durations, paths)
    states, size = np.repeat(paths, durations.ravel()), task.tree.roots.size
    totals = {
        "visits": np.bincount(paths[durations > 0], minlength=size),
        "occupancy": np.bincount(states, minlength=size),
    }
    _SAMPLE.write(path, {"frames": speech.frames[:: task.stride], "states": states[:: task.stride]} | totals)


class _CodebookTask(NamedTuple):
    samples: Sequence[Path]
    stream: int
    options: CodebookOptions
    mixtures: MixtureOptions


def _fit_codebook(task: _CodebookTask, path: Path) -> None:
    own = slice(*offsets_of(task.options.stream_dims)[task.stream : task.stream + 2])
    frames = np.concatenate([_SAMPLE.read(file)["frames"][:, own] for file in task.samples])
    size = max(min(task.options.stream_gaussians[task.stream], len(frames) // task.mixtures.frames_per_gaussian), 1)
    floor = 1e-3 * np.maximum(frames.var(axis=0, dtype=np.float64), 1e-6)
    codebook, _ = fit_mixture(frames, size, floor, task.mixtures, np.random.default_rng(task.stream))
    _CODEBOOK.write(path, array_fields(codebook))


class _PhonesTask(NamedTuple):
    samples: Sequence[Path]
    codebooks: Sequence[Path]
    phones: tuple[str, ...]
    settings: dict  # of the features
    iterations: int


def _fit_phones(task: _PhonesTask, path: Path) -> None:
    parts = [{name: array.copy() for name, array in _SAMPLE.read(file).arrays.items()} for file in task.samples]
    frames, states = (np.concatenate([part[name] for part in parts]) for name in ("frames", "states"))
    visits, occupancy = (np.sum([part[name] for part in parts], axis=0) for name in ("visits", "occupancy"))
    streams = [GaussianMixtures(**_CODEBOOK.read(file).arrays) for file in task.codebooks]
    outputs = prior = SharedCodebooks.of(streams, np.zeros((len(occupancy), len(streams)), np.int32))
    for _ in range(task.iterations):
        counts = gaussian_counts(outputs, frames, states, states, len(occupancy))
        weights = smoothed_weights(counts, np.bincount(states, minlength=len(occupancy)), prior.weights, _PRIOR_FRAMES)
        outputs = replace(outputs, weights=weights)
    tree, seen = DecisionTree.monophone(len(task.phones), STATES), ContextCounts.empty()
    self_loop = smoothed_self_loop(visits, occupancy, np.array(0.5), _PRIOR_FRAMES)
    save_trained(AcousticModel(task.phones, task.settings, tree, outputs, self_loop, seen), path, "phones")


class _AccumulateTask(NamedTuple):
    chunk: AlignedChunk
    model: Path
    min_posterior: float


def _accumulate_chunk(task: _AccumulateTask, path: Path) -> None:
    WordAccumulators.of(task.chunk.load(), AcousticModel.load(task.model), task.min_posterior).save(path)


@kernel
def _likeliest(shares: np.ndarray, rows: np.ndarray, column: int, least: float) -> tuple[np.ndarray, ...]:
    """(row, column, posterior) for each frame's best Gaussian and those of at least `least`, scaled to sum to 1."""
    size = len(shares) * min(shares.shape[1], int(1 / max(least, 1e-6)) + 2)
    at, columns, values = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size, np.float32)
    count = 0
    for frame in range(len(shares)):
        first = count
        for gaussian in range(shares.shape[1]):
            if shares[frame, gaussian] >= least:
                columns[count], values[count], count = column + gaussian, shares[frame, gaussian], count + 1
        if count == first:
            columns[count], values[count], count = column + np.argmax(shares[frame]), 1.0, count + 1
        at[first:count] = rows[frame]
        values[first:count] /= values[first:count].sum()
    return at[:count].copy(), columns[:count].copy(), values[:count].copy()
