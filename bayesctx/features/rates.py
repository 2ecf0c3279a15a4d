"""One sample rate for the features of several data directories."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path

from bayesctx.config import Config
from bayesctx.corpus.datadir import DataDir
from bayesctx.features.audio_options import AudioOptions
from bayesctx.features.extract import ExtractOptions


def common_rate(folders: Sequence[Path], config: Config) -> int:
    """The rate that ``mfcc`` would choose for all their audio together. Only the first command of each is run."""
    extract, audio = config.build("extract", ExtractOptions), config.build("audio", AudioOptions)
    if extract.rate:
        return extract.rate
    rates = {}
    for folder in folders:
        sources = dict.fromkeys(each.audio for each in DataDir.load(folder).utterances.values())
        files = [name for name in sources if os.path.isfile(name) and os.path.getsize(name)]
        for name in [*files, *itertools.islice((name for name in sources if name.endswith("|")), 1)]:
            with audio.open(name) as recording:
                if recording.info.frames:
                    rates[name] = recording.info.rate
    return extract.rate_for(rates)
