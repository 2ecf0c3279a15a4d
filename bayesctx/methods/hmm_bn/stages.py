"""The stages of the hybrid HMM/BN: training its network, and clustering it."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from bayesctx.config import Config, require
from bayesctx.corpus.datadir import DataDir
from bayesctx.errors import InputError
from bayesctx.formats.text import some
from bayesctx.jobs.files import check_apart
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.methods.hmm_bn.bayes_net import CLASS_STRUCTURE, STATE, BayesNet
from bayesctx.methods.hmm_bn.cell_stats import FORMAT, CellStats, GaussianOptions, ObservedSpeech
from bayesctx.methods.hmm_bn.phone_classes import classes_by_sound, listed_classes
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel, model_file
from bayesctx.model.context import ContextCounts
from bayesctx.search.alignments import AlignedChunk
from bayesctx.train.gmm.finite import save_trained
from bayesctx.train.gmm.posteriors import mixtures_of
from bayesctx.train.gmm.retrain import open_aligned

log = logging.getLogger(__name__)
NETWORK_FILE = "network.npz"


@dataclass(frozen=True)
class NetworkOptions:
    """The ``[bn]`` table."""

    classes: str
    data_classes: int
    iterations: int
    band: int

    def __post_init__(self) -> None:
        require(self.data_classes >= 1, "data_classes", "1 or more")
        require(self.iterations >= 1, "iterations", "1 or more")
        require(0 <= self.band <= 100, "band", "from 0 to 100")


@dataclass(frozen=True)
class _Pass:
    """One chunk's share of a forward-backward pass."""

    chunk: AlignedChunk
    values: Mapping[str, Sequence[int]]
    classes: np.ndarray
    model: Path
    network: Path | None
    band: int
    gaussians: GaussianOptions


def train_network(
    data: Path, alignments: Path, model_dir: Path, out: Path, variables: Sequence[str], config: Config, jobs: JobOptions
) -> None:
    """The ``train-bn`` stage; `variables` name tables spk2NAME of `data`."""
    options, gaussians = config.build("bn", NetworkOptions), config.build("bn_gaussians", GaussianOptions)
    features, archive, model = open_aligned(data, alignments, model_dir)
    check_apart([model_file(model_dir).parent], out)
    listed, chunks = listed_classes(options.classes, config, model.phones), archive.chunks(features)
    names = sorted({name.removeprefix("spk2") for name in variables})
    levels, values = _speaker_variables(data, names, [key for chunk in chunks for key in chunk.features.ids])

    def build(stage: Stage) -> None:
        classes = classes_by_sound(stage, chunks, len(model.phones), options.data_classes) if listed is None else listed
        network = None
        about = {"classes": dict(zip(model.phones, classes.tolist(), strict=True)), "variables": levels}
        for step in (f"pass{number + 1}" for number in range(options.iterations)):
            shared = classes, model_dir.resolve(), network, options.band, gaussians
            tasks = [_Pass(chunk, {key: values[key] for key in chunk.features.ids}, *shared) for chunk in chunks]
            files = stage.map(step, _accumulate, tasks)
            network = stage.once(f"{step}-sum", partial(_add_up, files, step, about, data))
            stage.discard(*files)
        assert network
        stage.keep(network, NETWORK_FILE)
        _save(stage, model, CellStats.load(network).network(gaussians))

    inputs = [*features.files, *archive.files, model_file(model_dir), *(data / f"spk2{name}" for name in names)]
    settings = {"bn": options, "gaussians": gaussians, "classes": listed}
    run_stage("train-bn", out, inputs=inputs, options=settings, build=build, jobs=jobs)


def cluster_network(
    source: Path, out: Path, size: float | Path, options: GaussianOptions, *, observed: bool = False
) -> None:
    """The ``cluster-bn`` stage. `size` is the average number of Gaussians in a state of speech, or a model to equal.

    With `observed`, the model picks its Gaussians by the classes of the phones at ±2, instead of summing those out.
    """
    require(isinstance(size, Path) or 1 <= size < np.inf, "gaussians", "1 or more")
    check_apart([source], out)
    stats, model = CellStats.load(source / NETWORK_FILE), AcousticModel.load(source)
    classes = None
    if observed:
        model, named = CLASS_STRUCTURE.widened(model, source), FORMAT.read(source / NETWORK_FILE).meta["classes"]
        unknown = ContextCounts.empty()  # Cells keep classes, not phones.
        model = replace(model, seen=unknown)
        classes = np.array([named[phone] for phone in model.phones])

    def build(stage: Stage) -> None:
        states = np.unique(stats.cells[:, STATE])
        others = int(np.delete(np.diff(mixtures_of(model, source).offsets), states).sum())
        if isinstance(size, Path):
            total = AcousticModel.load(size).outputs.gaussian_count - others
        else:
            total = round(size * len(states))
        if not len(states) <= total <= len(stats.cells):
            limits = len(states) + others, len(stats.cells) + others
            log.warning("%s can have from %d to %d Gaussians, not %d.", source, *limits, total + others)
        _save(stage, model, stats.network(options, total), classes)

    like = [model_file(size)] if isinstance(size, Path) else []
    settings = {"gaussians": options, "size": None if like else size, **({"observed": True} if observed else {})}
    inputs = [source / NETWORK_FILE, model_file(source), *like]
    run_stage("cluster-bn", out, inputs=inputs, options=settings, build=build)


def _speaker_variables(
    folder: Path, names: Sequence[str], ids: Sequence[str]
) -> tuple[dict[str, list[str]], dict[str, list[int]]]:
    """Each variable's values, and each utterance's index into them."""
    levels: dict[str, list[str]] = {}
    values: dict[str, list[int]] = {key: [] for key in ids}
    if not names:
        return levels, values
    data = DataDir.load(folder)
    speakers = [data.utterances[key].speaker if key in data.utterances else key for key in ids]
    for name in names:
        table = data.speaker_table(name)
        if missing := sorted(set(speakers) - table.keys()):
            remedy = "Add a line for each, or leave them out with 'bayesctx subset-data'."
            raise InputError(f"these speakers have no {name}: {some(missing)}", folder / f"spk2{name}", remedy=remedy)
        found, indices = np.unique([table[speaker] for speaker in speakers], return_inverse=True)
        levels[name] = found.tolist()
        for key, index in zip(ids, indices.tolist(), strict=True):
            values[key].append(index)
    return levels, values


def _accumulate(task: _Pass, path: Path) -> None:
    model = AcousticModel.load(task.model)
    speech = ObservedSpeech.of(task.chunk.load(), model, task.classes, task.values, task.band)
    network = CellStats.load(task.network).network(task.gaussians) if task.network else None
    scores = speech.scores(mixtures_of(model, task.model), network)
    posteriors, log_likelihood = speech.chains.posteriors(scores, model.self_loop[speech.states].astype(np.float64))
    speech.accumulate(posteriors).save(path, {"log_likelihood": log_likelihood, "frames": len(speech.frames)})


def _add_up(files: Sequence[Path], step: str, about: Mapping[str, object], data: Path, path: Path) -> None:
    total = CellStats.load(files[0])
    for file in files[1:]:
        total = total.plus(CellStats.load(file))
    if not len(total.cells):
        raise InputError("its alignments hold only silence and noise", data, remedy="Train on more speech.")
    total.save(path, about)
    fits = [FORMAT.read(file).meta for file in files]
    fit = sum(each["log_likelihood"] for each in fits) / sum(each["frames"] for each in fits)
    log.info("%s: %d cells; log-likelihood %.3f a frame, with transitions.", step, len(total.cells), fit)


def _save(stage: Stage, model: AcousticModel, network: BayesNet, classes: np.ndarray | None = None) -> None:
    """The model with the network's outputs. Given each phone's class, it observes those of its context."""
    others = mixtures_of(model, stage.out)
    outputs = network.marginalised(others) if classes is None else network.observing(others, classes)
    save_trained(replace(model, outputs=outputs), stage.out / MODEL_FILE, "marginalise")
    average = len(network.means) / len(np.unique(network.cells[:, STATE]))
    log.info("%d Gaussians; %.1f in an average state of speech.", outputs.gaussian_count, average)
