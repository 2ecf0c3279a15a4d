"""Hybrid HMM/BN models, and comparing models that share a tying."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FOLDER, NEW_FOLDER, command, configured, entry_argument
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions


@command("train-bn", example="--variable gender data/train tri tri bn-b/network")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("alignments", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@click.option(
    "--variable", "variables", metavar="NAME", multiple=True, help="Also condition on DATA/spk2NAME; may be repeated."
)
@sharded
@configured("bn", "bn_gaussians")
def train_bn(
    data: Path, alignments: Path, model: Path, out: Path, variables: tuple[str, ...], config: Config, jobs: JobOptions
) -> None:
    """Train a hybrid HMM/BN: Gaussians that depend on wide context, gender or accent.

    It keeps MODEL's states, transitions, silence and noise, and so decodes with MODEL's graph. OUT gets the network,
    for cluster-bn, and the model with its variables summed out.
    """
    from bayesctx.methods.hmm_bn.stages import train_network

    train_network(data, alignments, model, out, variables, config, jobs)


@command("cluster-bn", example="--like tri bn-b/network bn-b")
@click.argument("network", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@click.option("--gaussians", type=float, help="The average for a state of speech, such as 5, 10, 15 or 20.")
@click.option("--like", type=EXISTING, metavar="MODEL", help="Have as many Gaussians in all as this model.")
@click.option("--observed", is_flag=True, help="Keep the phones' classes observed, in a model for rescore-acoustics.")
@configured("bn_gaussians")
def cluster_bn(
    network: Path, out: Path, gaussians: float | None, like: Path | None, observed: bool, config: Config
) -> None:
    """Merge the Gaussians of a hybrid HMM/BN, for a model of a chosen size.

    NETWORK is the output of train-bn.
    """
    size = like or gaussians
    if size is None or (like and gaussians is not None):
        raise click.UsageError("Give either --gaussians or --like.")
    from bayesctx.methods.hmm_bn.cell_stats import GaussianOptions
    from bayesctx.methods.hmm_bn.stages import cluster_network

    cluster_network(network, out, size, config.build("bn_gaussians", GaussianOptions), observed=observed)


@command("condition-bn", example="means sat/data/train sat sat bn-means")
@entry_argument("structure", "bn_structures")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("alignments", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("bn_effects")
def condition_bn(
    structure: str, data: Path, alignments: Path, model: Path, out: Path, config: Config, jobs: JobOptions
) -> None:
    """Let a phone's wide context choose the weights, and shift the means, of a model's Gaussians.

    STRUCTURE is an entry of [bn_structures], which lists the variables; [bn] gives the phones' classes. The new model
    observes them, so it rescores lattices, with rescore-acoustics or as a component, and cannot decode. To use it as a
    component, write it to MODEL/components/C5 and rescore with the composition C5. MODEL must be tied by trees.
    """
    from bayesctx.methods.hmm_bn.conditioning import condition_model
    from bayesctx.methods.hmm_bn.variables import Structure

    condition_model(Structure.named(structure, config), data, alignments, model, out, config, jobs)
