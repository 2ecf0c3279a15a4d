"""The stages that train a network, and that make a composition's components from its heads."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.bundle import Bundle, BundleFormat, array_fields, prefixed
from bayesctx.formats.json_files import read_json, write_json
from bayesctx.formats.schema import check_arrays, check_json, naming_damage
from bayesctx.jobs.options import usable_cores
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel, check_same_features, model_file
from bayesctx.model.checks import HEAD_SCHEMA
from bayesctx.model.context import Context
from bayesctx.model.tree import DecisionTree
from bayesctx.neural.batches import AlignedCorpus
from bayesctx.neural.extra import require_extra
from bayesctx.neural.factors import POSITIONS, Factor, factors_of
from bayesctx.neural.heads import ContextHeads
from bayesctx.neural.options import DeviceOptions, NetworkOptions, TrainingOptions
from bayesctx.neural.states import StateClassifier
from bayesctx.neural.team import Team
from bayesctx.neural.trunk import TRUNK_FILE, Trunk
from bayesctx.neural.weights import Weights, untrained_states
from bayesctx.search.alignments import AlignmentArchive


def _check_heads(bundle: Bundle) -> None:
    check_arrays(bundle.arrays, HEAD_SCHEMA)


log = logging.getLogger(__name__)
HEADS_FILE, CURVE_FILE = "heads.npz", "training.json"
NETWORK_FILES = (TRUNK_FILE, MODEL_FILE, HEADS_FILE)
CURVE_FORMAT = "training curve", 1
_HEADS = BundleFormat("network heads", 1, _check_heads)
_FLAT = 0.5  # as every self-loop probability, which makes all ways through a phone cost the same
_TRAINED = BundleFormat("trained network", 1)

Curve = list[dict[str, float]]  # the mean losses of each epoch


@dataclass(frozen=True)
class _Plan:
    """A training run, as each of its processes needs it."""

    features: FeatureSet
    archive: AlignmentArchive
    tying_model: Path
    start: Path | None  # a network to go on from
    factors: Sequence[Factor]
    shape: NetworkOptions | None  # None trains only the heads of `factors`, over the frozen network `start`
    training: TrainingOptions
    device: DeviceOptions

    def corpus(self) -> AlignedCorpus:
        return AlignedCorpus.of(self.features, self.archive, AcousticModel.load(self.tying_model).tying)

    def first_weights(self, corpus: AlignedCorpus) -> Weights:
        random, model = np.random.default_rng(self.training.seed), AcousticModel.load(self.tying_model)
        if self.start:
            weights = load_weights(self.start)
            if not _have_one_tying(self.start, model):
                weights = replace(weights, states=untrained_states(model.state_count, weights.trunk.dim))
        else:
            assert self.shape
            sizes = model.state_count, len(model.phones), self.shape
            weights = Weights.random(self.features.settings, corpus.standardisation(), *sizes, random)
        return weights.with_factors(self.factors, random)


class _TrainingTask(NamedTuple):
    plan: _Plan
    checkpoint: Path
    threads: int | None  # None for every core of the machine that it comes to run on
    team: Team


def load_weights(folder: Path) -> Weights:
    """The network that ``train-network`` wrote."""
    trunk, states = Trunk.load(folder), AcousticModel.load(folder).outputs
    if not isinstance(states, StateClassifier):
        raise InputError("this model is not the network's own", folder / MODEL_FILE, remedy="Train it again.")
    return Weights(trunk, states, ContextHeads(**_HEADS.read(folder / HEADS_FILE).arrays))


def read_curve(folder: Path) -> tuple[Curve, Curve]:
    """The epochs of the networks that this one started from, if they had its tied states; and then its own."""
    if not (path := folder / CURVE_FILE).is_file():
        return [], []
    stored: dict[str, Any] = {"earlier": []} | read_json(path, *CURVE_FORMAT)
    with naming_damage(path, CURVE_FORMAT[0]):
        check_json(stored, {"earlier": Curve, "epochs": Curve})
    return stored["earlier"], stored["epochs"]


def train_network(
    data: Path,
    alignments: Path,
    model_dir: Path,
    out: Path,
    *,
    start: Path | None,
    contexts: Sequence[Context],
    shape: NetworkOptions,
    training: TrainingOptions,
    device: DeviceOptions,
    jobs: JobOptions,
) -> None:
    """The ``train-network`` stage: a trunk, a softmax over the tied states of a model, and heads for `contexts`."""
    require_extra("Training a network", "torch")
    features, archive, model = _open_inputs(data, alignments, model_dir, start)
    if "trunk" in features.settings:
        raise InputError("these are a network's hidden frames", data, remedy="Give the features that it reads.")
    keeps_states = start is not None and _have_one_tying(start, model)
    if training.objective == "mmi" and not keeps_states:
        cause = "sequence training needs a trained network with these tied states"
        raise InputError(cause, start, remedy="Train one by cross-entropy first, and give it with --from.")
    earlier = [row for part in read_curve(start) for row in part] if start and keeps_states else []
    shape, training, factors = shape.sized_for(features), training.sized_for(features), factors_of(contexts)
    plan = _Plan(features, archive, model_dir.resolve(), start and start.resolve(), factors, shape, training, device)

    def publish(stage: Stage, weights: Weights, curve: Curve) -> None:
        corpus, trunk = plan.corpus(), weights.trunk
        tied, centre = map(_log_shares, corpus.state_counts(model.state_count, POSITIONS * len(model.phones)))
        states = replace(weights.states, log_prior=shape.prior_scale * tied)
        flat = np.full(model.state_count, _FLAT, np.float32)
        replace(model, features=trunk.settings, outputs=states, self_loop=flat).save(stage.out / MODEL_FILE)
        trunk.save(stage.out / TRUNK_FILE)
        heads = replace(weights.heads, centre_log_prior=shape.prior_scale * centre)
        _HEADS.write(stage.out / HEADS_FILE, array_fields(heads))
        write_json(stage.out / CURVE_FILE, *CURVE_FORMAT, {"epochs": curve, "earlier": earlier})

    _run("train-network", out, plan, {}, publish, jobs)


def train_heads(
    data: Path,
    alignments: Path,
    network: Path,
    out: Path,
    *,
    components: Mapping[str, Context],
    training: TrainingOptions,
    device: DeviceOptions,
    jobs: JobOptions,
) -> None:
    """The ``train-heads`` stage: ``out/NAME`` for each component. Heads that the network lacks learn over its trunk."""
    features, archive, model = _open_inputs(data, alignments, network, network)
    known = load_weights(network).heads.factors
    if new := [each for each in factors_of(components.values()) if each not in known]:
        require_extra("Training new heads", "torch")
    training = training.sized_for(features, heads_alone=True)
    plan = _Plan(features, archive, network.resolve(), network.resolve(), new, None, training, device)

    def publish(stage: Stage, weights: Weights, _curve: Curve) -> None:
        corpus, monophones = plan.corpus(), DecisionTree.monophone(len(model.phones), POSITIONS)
        flat = np.full(monophones.roots.size, _FLAT, np.float32)
        for name, context in components.items():
            factors = factors_of([context])
            seen, priors = corpus.context_counts(context, factors)
            tying, outputs = replace(monophones, context=context), weights.heads.only(factors, priors)
            (stage.out / name).mkdir()
            AcousticModel(model.phones, model.features, tying, outputs, flat, seen).save(stage.out / name / MODEL_FILE)
        log.info("%s: %s, with %d new heads.", out, ", ".join(components), len(new))

    _run("train-heads", out, plan, {"components": components}, publish, jobs)


def _have_one_tying(network: Path, model: AcousticModel) -> bool:
    own = array_fields(AcousticModel.load(network).tying)
    return all(np.array_equal(own.get(name, ()), array) for name, array in array_fields(model.tying).items())


def _open_inputs(
    data: Path, alignments: Path, model_dir: Path, start: Path | None
) -> tuple[FeatureSet, AlignmentArchive, AcousticModel]:
    features, archive, model = FeatureSet.open(data), AlignmentArchive.open(alignments), AcousticModel.load(model_dir)
    model.check_phones(archive.phones, alignments)
    if start:
        check_same_features(features.settings, Trunk.load(start).inputs, data)
        AcousticModel.load(start).check_phones(archive.phones, alignments)
    return features, archive, model


def _run(
    name: str,
    out: Path,
    plan: _Plan,
    options: Mapping[str, object],
    publish: Callable[[Stage, Weights, Curve], None],
    jobs: JobOptions,
) -> None:
    """Train as a stage: in this process, as one job on a cluster, or together with the others under ``torchrun``."""
    inputs = [*plan.features.files, *plan.archive.files, model_file(plan.tying_model)]
    inputs += [plan.start / file for file in NETWORK_FILES] if plan.start else []
    if any(out.resolve() == file.resolve().parent for file in inputs):
        raise InputError("the output would replace an input", out, remedy="Choose another folder.")
    options = {**options, "factors": plan.factors, "network": plan.shape, "training": plan.training}
    with Team.joined(plan.device.device) as team:
        threads = max(jobs.nj // team.local_size, 1)
        if team.rank:
            if checkpoint := team.agree_on(None):
                _train(_TrainingTask(plan, checkpoint, threads, team), None)
            return
        others_are_waiting = True

        def train_here(checkpoint: Path, path: Path) -> None:
            nonlocal others_are_waiting
            others_are_waiting = False
            team.agree_on(checkpoint)
            _train(_TrainingTask(plan, checkpoint, threads, team), path)

        def build(stage: Stage) -> None:
            checkpoint = stage.scratch / "checkpoint.npz"
            if not plan.shape and not plan.factors:
                return publish(stage, load_weights(plan.tying_model), [])
            if team.size > 1 or (jobs.cmd == "local" and not (jobs.job or jobs.merge)):
                trained = stage.once("train", partial(train_here, checkpoint))
            else:
                (trained,) = stage.map("train", _train, [_TrainingTask(plan, checkpoint, None, team)])
            bundle = _TRAINED.read(trained)
            trunk = Trunk(plan.features.settings, bundle.meta["step"], **bundle.under("trunk"))
            weights = Weights(trunk, StateClassifier(**bundle.under("states")), ContextHeads(**bundle.under("heads")))
            return publish(stage, weights, bundle.meta["curve"])

        run_stage(name, out, inputs=inputs, options=options, build=build, jobs=jobs)
        if others_are_waiting:
            team.agree_on(None)


def _train(task: _TrainingTask, path: Path | None) -> None:
    from bayesctx.neural.trainer import Machine, NetworkTrainer

    plan, corpus = task.plan, task.plan.corpus()
    machine = Machine(plan.device, task.threads or usable_cores(), task.team)
    trainer = NetworkTrainer(
        plan.first_weights(corpus), corpus, plan.training, machine, None if plan.shape else plan.factors
    )
    weights = trainer.train(task.checkpoint)
    if path:
        arrays: dict[str, np.ndarray] = {}
        for part in ("trunk", "states", "heads"):
            arrays |= prefixed(part, array_fields(getattr(weights, part)))
        _TRAINED.write(path, arrays, {"step": weights.trunk.step, "curve": trainer.curve})


def _log_shares(counts: np.ndarray) -> np.ndarray:
    """A state that is seen seldom or never still gets a prior that its posterior cannot easily beat."""
    smoothed = counts + max(0.01 * counts.mean(), 1)
    return np.log(smoothed / smoothed.sum()).astype(np.float32)
