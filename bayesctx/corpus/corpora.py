"""Every corpus behind one call."""

from collections.abc import Sequence
from pathlib import Path

from bayesctx.config import Config
from bayesctx.corpus import custom
from bayesctx.corpus.folders import check_outside
from bayesctx.corpus.prepare_lang import read_lang
from bayesctx.corpus.prepared import CorpusOptions, write_parts
from bayesctx.corpus.published import accents, an4, demo, librispeech, speechocean762, timit, wsj
from bayesctx.corpus.scoring_settings import ScoringSettings
from bayesctx.corpus.transcribed import chosen_tiers
from bayesctx.errors import InputError
from bayesctx.lang.spelling import TextOptions


def prepare_corpus(
    name: str,
    corpus: Path,
    out: Path,
    config: Config,
    *,
    language: str | None = None,
    lexicon: Path | None = None,
    also: Sequence[Path] = (),
    whole: bool = False,
    split: str | None = None,
    **sets: str | None,
) -> None:
    """Write ``out/train``, ``out/dev`` and ``out/test``; `sets` names them, where a corpus offers a choice."""
    options, text = config.build("corpus", CorpusOptions), config.build("text", TextOptions)
    for folder in (corpus, *also):
        check_outside(out, folder)
    match name:
        case "accents":
            write_parts(accents.read_accents(corpus, sets, options), out)
        case "an4":
            an4.prepare_an4(corpus, out, options)
        case "custom":
            lang = read_lang(lexicon, config) if lexicon else None
            write_parts(
                custom.read_custom(corpus, lang, options, text.language, chosen_tiers(config), whole=whole), out
            )
        case "demo":
            demo.prepare_demo(corpus, out, language or "en", options)
        case "librispeech" if split:
            write_parts(librispeech.read_split(corpus, split), out)
        case "librispeech":
            write_parts(librispeech.read_librispeech(corpus, sets), out)
        case "speechocean762":
            write_parts(speechocean762.read_speechocean762(corpus, options), out)
        case "timit":
            timit.prepare_timit(corpus, out)
        case "wsj":
            wsj.prepare_wsj(corpus, out, sets, options, also)
        case _:
            raise InputError(f"there is no corpus '{name}'", remedy="For your own recordings, use 'custom'.")
    ScoringSettings(options.scoring_unit, text.language).save(out)
