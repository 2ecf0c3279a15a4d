"""The stage that makes a language folder."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from bayesctx.corpus.datadir import read_transcripts
from bayesctx.errors import InputError
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.lang.lang import NOISE_WORDS, Lang
from bayesctx.lang.lexicon import LexiconOptions, cmudict_path, letter_entries, read_lexicon, spoken_punctuation

log = logging.getLogger(__name__)


def prepare_lang(lexicons: Sequence[Path], transcripts: Sequence[Path], out: Path, options: LexiconOptions) -> None:
    """From the letters of the words in `transcripts`, or else from `lexicons` merged, or else from CMUdict."""
    texts = [path / "text" if path.is_dir() else path for path in transcripts]
    inputs = texts or list(lexicons) or [cmudict_path()]
    if any(path.resolve() == (out / "lexicon.txt").resolve() for path in inputs):
        raise InputError("the output would replace this input", out / "lexicon.txt", remedy="Choose another OUT.")

    def build(stage: Stage) -> None:
        if texts:
            entries = letter_entries(
                word for path in texts for words in read_transcripts(path).values() for word in words
            )
        else:
            entries = [entry for path in inputs for entry in read_lexicon(path, options)]
        if options.spoken_punctuation:
            entries += spoken_punctuation(entries)
        lang = Lang.from_entries(entries, pause_probability=options.pause_probability)
        if len(lang.words) == len(NOISE_WORDS):
            raise InputError("no word here has a pronunciation", inputs[0], remedy="Check that this is the right file.")
        lang.save(stage.out)
        log.info(
            "%s: %d words, %d pronunciations, %d phones", out, len(lang.words), len(lang.pron_cost), len(lang.phones)
        )

    run_stage("prepare-lang", out, inputs=inputs, options=asdict(options) | {"letters": bool(texts)}, build=build)
