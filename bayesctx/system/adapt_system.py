"""The ``adapt-system`` stage: a finished system, moved towards a few minutes of transcribed speech.

The speech is aligned, and every model of the system learns from the words that can be trusted. An adapted GMM
aligns the speech better, so there may be several rounds; each starts again from the original's parameters.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from bayesctx.config import Config, require
from bayesctx.corpus.datadir import Utterance, by_speaker
from bayesctx.errors import InputError
from bayesctx.formats.text import read_lines, some, tsv_cells, write_tsv
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.neural.extra import require_extra
from bayesctx.neural.fine_tuning import FineTuningOptions
from bayesctx.system import adapted_parts
from bayesctx.system.align import aligner_inputs, checked_corpus
from bayesctx.system.lesson import Lesson, Speaker, Use
from bayesctx.system.parts import LANG, Parts
from bayesctx.system.retuning import with_lm_weight_times
from bayesctx.system.sharded import ShardedSystem
from bayesctx.system.speakers import to_group
from bayesctx.system.system import System
from bayesctx.system.transcribe import read_speaker
from bayesctx.train.adaptation.structural_map import MapOptions

log = logging.getLogger(__name__)
REPORT_FILE = "adapted_on.tsv"
_COLUMNS = ("id", "speaker", "words", "used_words", "unknown_words", "error")
_LEAST_SECONDS = 5.0
_LEAST_TRUSTED_SHARE = 0.25  # of the words; with less, those that do fit may well do so by chance
_TABLES = ("adapting", "map", "fine_tuning", "training")  # that change the result, besides the aligner's


@dataclass(frozen=True)
class AdaptingOptions:
    """The ``[adapting]`` table."""

    rounds: int
    retune: bool

    def __post_init__(self) -> None:
        require(1 <= self.rounds <= 20, "rounds", "from 1 to 20")


def adapt_system(source: Path, data_dir: Path, out: Path, config: Config, nj: int = 1) -> int:
    """Write the adapted system to `out`, and give the number of utterances that could not be read."""
    logging.getLogger("bayesctx.search.decode").setLevel(logging.WARNING)  # its line for each utterance is for logs
    corpus, original = checked_corpus(source, data_dir, config), Parts.load(source)
    own = config.build("adapting", AdaptingOptions)
    config.build("map", MapOptions)
    config.build("fine_tuning", FineTuningOptions)
    if original.trunk:
        require_extra("Adapting a neural system", "torch")
    home = out.resolve()
    if home.is_relative_to(source.resolve()) or any(each.resolve().is_relative_to(home) for each in (source, data_dir)):
        raise InputError("the system would be written among its own sources", out, remedy="Choose a new folder.")
    transcribed = {key: each for key, each in corpus.data.utterances.items() if each.words}
    unnamed = to_group(transcribed.values(), config)

    def build(stage: Stage) -> None:
        with ShardedSystem(stage, source.resolve(), config) as system:
            utterances = list(chain(*system.cut_by_voice(transcribed, unnamed)[0].values()))
        speakers, unreadable = _read(System(source, config), utterances)
        lang, parts = Lang.load(source / LANG), original
        rounds = 1 if original.trunk else own.rounds  # A network finds at once what a GMM needs two rounds for.
        for number in range(1, rounds + 1):
            lesson = Lesson.of(parts.with_settings(config), lang, speakers, config)
            _check_enough(lesson, parts.model.frame_shift, data_dir)
            log.info("Round %d of %d: learning from %s.", number, rounds, _described(lesson.uses))
            parts = adapted_parts.with_adapted_models(original, lesson.examples, config, nj)
        if own.retune and (factor := adapted_parts.lm_weight_factor(original, lesson.examples, config, nj)) != 1:
            parts = with_lm_weight_times(parts, factor)
            log.info("The language model's weight is multiplied by %.2f.", factor)
        parts = adapted_parts.with_adapted_boundaries(parts, lesson.chains)
        adapted_parts.with_usual_spectrum(parts, speakers.values()).save(stage.out)
        lang.save(stage.out / LANG)
        _write_report(stage.out / REPORT_FILE, lesson.uses, unreadable)

    inputs, options = aligner_inputs(source, corpus, config)
    options |= {table: config[table] for table in _TABLES}
    run_stage("adapt-system", out, inputs=inputs, options=options, build=build, jobs=JobOptions(nj=nj), revision=2)
    return _summarise(out / REPORT_FILE)


def _read(system: System, utterances: Sequence[Utterance]) -> tuple[dict[str, Speaker], dict[str, InputError]]:
    by_id, speakers, unreadable = {each.id: each for each in utterances}, {}, dict[str, InputError]()
    for name, keys in by_speaker(utterances).items():
        speech, errors = read_speaker(system, (by_id[key] for key in keys))
        speakers[name] = Speaker(speech, [by_id[each.name].words or () for each in speech])
        unreadable |= errors
    if len(unreadable) == len(utterances):
        raise next(iter(unreadable.values()))
    return speakers, unreadable


def _check_enough(lesson: Lesson, frame_shift: float, data_dir: Path) -> None:
    if sum(use.used_words for use in lesson.uses) < _LEAST_TRUSTED_SHARE * sum(use.words for use in lesson.uses):
        remedy = "Check with 'bayesctx align' that the transcripts, the audio and the system belong together."
        raise InputError(f"only {_described(lesson.uses)} fit the audio", data_dir, remedy=remedy)
    if (seconds := sum(len(each.features) for each in lesson.examples) * frame_shift) < _LEAST_SECONDS:
        raise InputError(f"there are only {seconds:.1f} s to learn from", data_dir, remedy="Give a minute or more.")


def _described(uses: Sequence[Use]) -> str:
    return f"{sum(use.used_words for use in uses):,} of the {sum(use.words for use in uses):,} words"


def _write_report(path: Path, uses: Sequence[Use], unreadable: Mapping[str, InputError]) -> None:
    rows = [(*map(str, use[:-1]), " ".join(dict.fromkeys(use.unknown)), "") for use in uses]
    rows += [(key, "", "", "", "", " ".join(str(error).split())) for key, error in unreadable.items()]
    write_tsv(path, [_COLUMNS, *sorted(rows)])


def _summarise(report: Path) -> int:
    """Warn from the file, so that a run with nothing to do says the same. Gives the number of unreadable utterances."""
    rows = [dict(zip(_COLUMNS, tsv_cells(line), strict=False)) for _, line in read_lines(report)][1:]
    for error in (errors := [row["error"] for row in rows if row.get("error")]):
        log.warning("%s", error)
    if unused := [row["id"] for row in rows if row["used_words"] == "0" != row["words"]]:
        log.warning("%d utterances fit their texts too poorly, and were left out: %s.", len(unused), some(unused))
    if unknown := sorted({word for row in rows for word in row.get("unknown_words", "").split()}):
        remedy = "To recognise them, add them with 'bayesctx update-system --words'."
        log.warning("%d words are not in the lexicon: %s. %s", len(unknown), some(unknown), remedy)
    log.info("%s lists how much of each utterance was used.", report)
    return len(errors)
