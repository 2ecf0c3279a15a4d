"""The ``import-system`` stage: an ordinary finished system from a model that another toolkit trained.

Each toolkit has a reader, which gives an `ImportedModel`. The rest is the same for all: the lexicon is fitted to the
model's phones, a graph is built if there is a language model, and the weights are the defaults, since nothing is tuned.
"""

import logging
import zipfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.evaluate.confidence import Calibration
from bayesctx.exchange.imported_model import ImportedModel
from bayesctx.exchange.kaldi import importer as kaldi
from bayesctx.exchange.sphinx import importer as sphinx
from bayesctx.formats.text import some
from bayesctx.graph.decoding_graph import DecodingGraph, GraphOptions
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lang.lexicon import Entry, LexiconOptions, read_lexicon
from bayesctx.lang.spelling import TextOptions
from bayesctx.lattice.lattice import Weights
from bayesctx.lm.ngram import NgramModel
from bayesctx.rescore.settings import Candidates, Settings
from bayesctx.search.decode import DecodeOptions
from bayesctx.system.parts import LANG, Parts
from bayesctx.train.adaptation.adapt import Adaptation, AdaptiveModel, AdaptOptions
from bayesctx.train.adaptation.fmllr import FmllrOptions

log = logging.getLogger(__name__)

# A file that marks a toolkit's folder, and the function that reads such a folder.
_READERS = {"final.mdl": kaldi.read_model, "mdef": sphinx.read_model, "feat.params": sphinx.read_model}
_TABLES = ("lexicon", "text", "graph", "decode", "adapt", "fmllr")


def import_system(source: Path, out: Path, lexicon: Path | None, lm: Path | None, config: Config) -> None:
    """Write a finished system. Without a language model it can only align."""
    given = [path for path in (source, lexicon, lm) if path]
    if any(out.resolve() in (each.resolve(), *each.resolve().parents) for each in given):
        raise InputError("the system would be written among its own sources", out, remedy="Choose a new folder.")
    imported = read_source(source)
    lexicon = lexicon or imported.lexicon
    if not lexicon and not imported.entries:
        remedy = "Give the lexicon that it was trained with, or another in the same phones, as --lexicon FILE."
        raise InputError(f"this {imported.toolkit} model has no lexicon of its own", source, remedy=remedy)

    def build(stage: Stage) -> None:
        write_system(imported, lexicon, NgramModel.read(lm) if lm else None, stage.out, config)
        if lexicon and lexicon == imported.lexicon:
            log.info("The lexicon is %s.", lexicon)
        use = "aligns and transcribes" if lm else "aligns; to transcribe, give --arpa FILE"
        rate = imported.model.features["rate"]
        log.info("%s: a system from %s, for audio at %d Hz or more. It %s.", out, imported.toolkit, rate, use)

    options = {table: config[table] for table in _TABLES} | {"has_lexicon": bool(lexicon), "has_lm": bool(lm)}
    options["given"] = {table: config.given(table) for table in imported.defaults}
    run_stage(
        "import-system", out, inputs=[*imported.files, *filter(None, (lexicon, lm))], options=options, build=build
    )


def read_source(source: Path) -> ImportedModel:
    """Read a model with the reader that its files call for. A zip archive is the Montreal Forced Aligner's."""
    if source.is_dir():
        reader = next((read for name, read in _READERS.items() if (source / name).is_file()), None)
    else:
        reader = kaldi.read_model if source.suffix.lower() == ".zip" or zipfile.is_zipfile(source) else None
    if not reader:
        near = [source] if source.is_file() else sorted(source.glob("*/*"))
        homes = [str(each.parent) for each in near if each.name in _READERS]
        remedy = "Give a Sphinx folder (with mdef), a Kaldi folder (with final.mdl) or an MFA model (.zip)."
        raise InputError(
            "this is no model that can be imported", source, remedy=f"Give {homes[0]}." if homes else remedy
        )
    return reader(source)


def write_system(
    imported: ImportedModel, lexicon: Path | None, lm: NgramModel | None, folder: Path, config: Config
) -> None:
    """Write the files of a finished system into an empty folder."""

    def options(table: str, kind: Any) -> Any:
        """The user's own settings come first, then the model's defaults, then those of conf/."""
        own = imported.defaults.get(table, {})
        return config.build(table, kind, **{key: own[key] for key in own.keys() - config.given(table).keys()})

    model, lang = imported.model, _lang(imported, lexicon, options("lexicon", LexiconOptions), config)
    graph_options, decode = options("graph", GraphOptions), options("decode", DecodeOptions)
    adaptation = None
    if imported.first_pass and imported.projection:
        models = AdaptiveModel(imported.projection, imported.first_pass, model)
        adaptation = Adaptation(models, options("adapt", AdaptOptions), options("fmllr", FmllrOptions))
    graph = DecodingGraph.build(lang, lm, model, graph_options) if lm else None
    weights = Weights(decode.lm_weight, graph_options.word_penalty)
    settings = Settings(Candidates(weights, 0), None, weights, bool(lm), 1.0, Calibration())
    name, projection, mean = imported.toolkit.lower(), imported.projection, imported.usual_mean
    Parts(name, model, graph, graph_options, decode, settings, {}, projection, adaptation, usual_mean=mean).save(folder)
    lang.save(folder / LANG)
    Parts.load(folder)  # Loading checks every array, so a source's damage is found now rather than at first use.


def _lang(imported: ImportedModel, lexicon: Path | None, options: LexiconOptions, config: Config) -> Lang:
    phones, entries = imported.model.phones, imported.entries
    if lexicon:
        options = replace(
            options,
            stress="keep",
            silence_phones=[each for each in (*options.silence_phones, *imported.silence_phones) if each not in phones],
            noise_phones=[each for each in (*options.noise_phones, *imported.noise_phones) if each not in phones],
        )
        entries = _in_phones(read_lexicon(lexicon, options), phones, lexicon)
    language = config.build("text", TextOptions).language
    return Lang.from_entries(
        [*entries, *imported.fillers], pause_probability=options.pause_probability, phones=phones, language=language
    )


def _in_phones(entries: list[Entry], phones: Sequence[str], lexicon: Path) -> list[Entry]:
    """The entries that the model can say. Marks of stress are dropped where the model lacks them."""
    known = set(phones)
    strange = {phone for entry in entries for phone in entry.phones} - known
    if unstressed := {phone: phone[:-1] for phone in strange if phone[-1] in "012" and phone[:-1] in known}:
        entries = [each._replace(phones=tuple(unstressed.get(one, one) for one in each.phones)) for each in entries]
    if not (strange := strange - unstressed.keys()):
        return entries
    usable = [entry for entry in entries if strange.isdisjoint(entry.phones)]
    counts = Counter(phone for entry in entries for phone in entry.phones if phone in strange)
    lacking = f"{len(entries) - len(usable):,} of {len(entries):,} pronunciations have phones that the model lacks"
    lacking += f" ({some([phone for phone, _ in counts.most_common()])})"
    if 2 * len(usable) <= len(entries):
        raise InputError(lacking, lexicon, remedy=f"Give a lexicon in the model's phones: {some(phones[2:], 100)}.")
    log.warning("%s: %s, and are left out.", lexicon, lacking)
    return usable
