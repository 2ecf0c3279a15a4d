"""Using a finished system in the stages."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING_FOLDER, NEW_FOLDER, command, configured
from bayesctx.cli.importing import SYSTEM
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions


@command("system-features", example="english data/train english-data/train")
@click.argument("system", type=SYSTEM)
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("audio")
def system_features(system: Path, data: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Make a data directory of the features that a finished GMM system scores.

    This runs its front end, and any projection and speaker adaptation. With OUT as their DATA, the other stages take
    SYSTEM/model as a MODEL and SYSTEM/lang as a LANG, so components can be trained to rescore an imported system.
    """
    from bayesctx.exchange.pretrained import system_folder
    from bayesctx.system import system_features as stage

    stage.system_features(system_folder(system, recognises=False), data, out, config, jobs)
