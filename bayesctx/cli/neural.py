"""Neural acoustic models."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FOLDER, NEW_FOLDER, command, configured
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions
lazy from bayesctx.model.context import Context


def _contexts_of(compositions: str, config: Config) -> dict[str, Context]:
    """The context of each component that a network's heads can stand for."""
    from bayesctx.rescore.composition import Composition

    named = (Composition.named(name, config) for name in compositions.split(",") if name)
    return {part.name: part.context for each in named for part in each.components if not part.is_joined}


@command("train-network", example="sat/data/train sat sat tdnn")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("alignments", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@click.option(
    "--compositions",
    metavar="LIST",
    default="C1L3R3",
    show_default=True,
    help="With commas: the compositions whose heads learn together with the trunk.",
)
@click.option("--from", "start", type=EXISTING_FOLDER, help="Go on from this network, whose shape is then kept.")
@sharded
@configured("network", "training", "device")
def train_network(
    data: Path,
    alignments: Path,
    model: Path,
    out: Path,
    compositions: str,
    start: Path | None,
    config: Config,
    jobs: JobOptions,
) -> None:
    """Train a neural network on alignments. It needs the extra 'neural'.

    MODEL gives only its tied states, so the network decodes with MODEL's graph. A run that is killed goes on from its
    last checkpoint. --nj is the number of threads. Under torchrun, several processes or nodes share each batch; raise
    --batch-chunks to keep many busy. The forward-backward pass of --objective mmi runs on the CPU, whatever the device.
    """
    from bayesctx.neural import stages
    from bayesctx.neural.options import DeviceOptions, NetworkOptions, TrainingOptions

    stages.train_network(
        data,
        alignments,
        model,
        out,
        start=start,
        contexts=list(_contexts_of(compositions, config).values()),
        shape=config.build("network", NetworkOptions),
        training=config.build("training", TrainingOptions),
        device=config.build("device", DeviceOptions),
        jobs=jobs,
    )


@command("train-heads", example="C1L3R3,C1L2R2 sat/data/train sat tdnn tdnn/components")
@click.argument("compositions", metavar="COMPOSITION,...")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("alignments", type=EXISTING_FOLDER)
@click.argument("network", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("training", "device")
def train_heads(
    compositions: str, data: Path, alignments: Path, network: Path, out: Path, config: Config, jobs: JobOptions
) -> None:
    """Make the components of some compositions from a network's heads.

    OUT gets a folder for each component, as score-segments expects. Heads that were trained with the network are used
    as they are. Any others are trained now over its frozen trunk, which needs the extra 'neural'.
    """
    from bayesctx.neural import stages
    from bayesctx.neural.options import DeviceOptions, TrainingOptions

    stages.train_heads(
        data,
        alignments,
        network,
        out,
        components=_contexts_of(compositions, config),
        training=config.build("training", TrainingOptions),
        device=config.build("device", DeviceOptions),
        jobs=jobs,
    )


@command("network-features", example="sat/data/dev tdnn tdnn/data/dev")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("network", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
def network_features(data: Path, network: Path, out: Path, jobs: JobOptions) -> None:
    """Pass features through a network's trunk, once for the search and all its heads.

    OUT is the data directory to decode, align and rescore with NETWORK as the model.
    """
    from bayesctx.neural import hidden_frames

    hidden_frames.network_features(data, network, out, jobs)


@command("encode-audio", example="--encoder openai/whisper-base data/train encoder/features/train")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("encoder", "device", "extract", "audio")
def encode_audio(data: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Compute features with a pretrained speech encoder. It needs the extra 'neural'.

    OUT becomes a data directory for train-network, whose frames are those of DATA's MFCCs. It takes 370 MB for each
    hour of speech with whisper-base.
    """
    from bayesctx.neural import encoder

    encoder.encode_audio(data, out, config, jobs)


@command("check-neural", example="--device cuda")
@configured("device")
def check_neural(config: Config) -> None:
    """Check that the extra 'neural' is installed, and say how a network would compute here."""
    from bayesctx.neural.extra import device_named, require_extra, working_type
    from bayesctx.neural.options import DeviceOptions

    require_extra("A neural model", "torch", "transformers")
    options = config.build("device", DeviceOptions)
    device = device_named(options.device)
    precision = str(working_type(options.precision, device)).removeprefix("torch.")
    click.echo(f"The extra 'neural' is installed. On {device}, networks compute in {precision}.", err=True)
