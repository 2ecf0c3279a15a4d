"""Training a model of any context on alignments. The triphone baseline and every component are trained this way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bayesctx.config import Config, require
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.model.acoustic_model import MODEL_FILE
from bayesctx.model.context import TRIPHONE, Context
from bayesctx.search.alignments import AlignedChunk, AlignmentArchive
from bayesctx.search.forced import AlignOptions, align_chunks, publish_alignments, transcribed_chunks
from bayesctx.train.gmm.fit_mixture import MixtureOptions
from bayesctx.train.gmm.train_mixtures import train_mixtures
from bayesctx.train.tying.grow_tree import TreeOptions, grow_tree
from bayesctx.train.tying.sss.options import SssOptions
from bayesctx.train.tying.sss.trainer import SssTrainer

Trainer = Callable[[Stage, str, Sequence[AlignedChunk], tuple[str, ...], Context], Path]


@dataclass(frozen=True)
class TreeTrainer:
    """Grows decision trees, then their mixtures."""

    tree: TreeOptions
    mixtures: MixtureOptions

    def __call__(
        self, stage: Stage, step: str, chunks: Sequence[AlignedChunk], phones: tuple[str, ...], context: Context
    ) -> Path:
        start = grow_tree(stage, step, chunks, phones, context, self.tree)
        return train_mixtures(stage, step, chunks, start, self.mixtures, seed=self.tree.seed)


def trainer_from(config: Config) -> Trainer:
    """The steps that turn aligned chunks into a model file, for the tying that `config` chooses."""
    tying = config["tying"]["tying"]
    require(tying in ("tree", "sss"), "tying", "tree or sss")
    tree, mixtures = config.build("tree", TreeOptions), config.build("mixtures", MixtureOptions)
    if tying == "sss":
        return SssTrainer(config.build("sss", SssOptions), mixtures, tree.seed)
    return TreeTrainer(tree, mixtures)


def train_component(
    data: Path, alignments: Path, out: Path, context: Context, trainer: Trainer, jobs: JobOptions
) -> None:
    """The ``train-component`` stage."""
    features, archive = FeatureSet.open(data), AlignmentArchive.open(alignments)

    def build(stage: Stage) -> None:
        stage.keep(trainer(stage, context.name, archive.chunks(features), archive.phones, context), MODEL_FILE)

    options = {"context": context, "trainer": trainer}
    run_stage(
        "train-component",
        out,
        inputs=[*features.files, *archive.files],
        options=options,
        build=build,
        jobs=jobs,
        revision=3,
    )


def train_triphones(
    data: Path,
    lang_dir: Path,
    alignments: Path,
    out: Path,
    trainer: Trainer,
    rounds: int,
    align: AlignOptions,
    jobs: JobOptions,
) -> None:
    """The ``train-tri`` stage. Each round trains a model and aligns with it; `out` gets those of the last round."""
    require(rounds >= 1, "rounds", "1 or more")
    features, archive = FeatureSet.open(data), AlignmentArchive.open(alignments)
    check_same_phones(archive, lang_dir)

    def build(stage: Stage) -> None:
        transcribed, aligned = transcribed_chunks(features, lang_dir), archive.chunks(features)
        for number in range(1, rounds + 1):
            model = trainer(stage, f"round{number}", aligned, archive.phones, TRIPHONE)
            aligned = align_chunks(stage, f"round{number}-align", transcribed, model, align)
        stage.keep(model, MODEL_FILE)
        publish_alignments(stage, aligned, archive.phones)

    inputs = [*features.files, data / "text", lang_dir / "lang.npz", *archive.files]
    options = {"trainer": trainer, "rounds": rounds, "align": align}
    run_stage("train-tri", out, inputs=inputs, options=options, build=build, jobs=jobs, revision=4)


def check_same_phones(archive: AlignmentArchive, lang_dir: Path) -> None:
    """Refuse alignments that were made with another phone set."""
    if Lang.load(lang_dir).phones != archive.phones:
        raise InputError(
            f"its phones are not those of {lang_dir}", archive.folder, remedy="Align again with that lexicon."
        )
