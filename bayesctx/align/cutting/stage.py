"""The ``cut-recordings`` stage: a corpus in which each long utterance has become its sentences.

The stage reads the long utterances and a sample of the others, trains a rough model on them (`rough_model`), follows
each long one with that model, and cuts it in the pauses (`pieces`). Speech that the text lacks, such as a spoken title,
is passed over. A recording or piece whose words fit no better than the same words shuffled is left out, in every set.
"""

import contextlib
import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.align.cutting.pieces import cut_passage
from bayesctx.align.cutting.rough_model import FRAME_SECONDS, PAUSE, Passage, RoughModel, train_rough_model
from bayesctx.align.spoken_text import TextReader
from bayesctx.config import Config, require
from bayesctx.corpus.custom import read_sets
from bayesctx.corpus.datadir import Utterance
from bayesctx.corpus.folders import check_outside
from bayesctx.corpus.prepare_lang import read_lang
from bayesctx.corpus.prepared import CorpusOptions, Part
from bayesctx.corpus.subsets import shuffled
from bayesctx.corpus.transcribed import chosen_tiers
from bayesctx.errors import InputError
from bayesctx.features.audio_options import AudioOptions
from bayesctx.features.mfcc import MfccFrontEnd, MfccOptions
from bayesctx.features.speech import Speech
from bayesctx.formats.bundle import BundleFormat
from bayesctx.formats.text import read_lines, some, tsv_cells, write_tsv
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lang.lexicon import letter_entries
from bayesctx.lang.numbers import text_tokeniser
from bayesctx.lang.spelling import TextOptions

log = logging.getLogger(__name__)

LEFT_OUT_FILE = "left_out.tsv"
_PASSAGES = BundleFormat("passages to cut", 1)
_MODEL = BundleFormat("rough model", 1)
_PIECE_SHARE = 0.25  # of least_fit, for one piece, whose fit varies more than a whole recording's
_TRAINED_FACTOR = 1.5  # times least_fit: a rough model whose texts fit so well needs no second start
_MISFIT = "its words do not fit the audio"
_SHARD_SECONDS, _TRAINABLE_SECONDS = 600.0, 120.0
_HIGHEST_RATE = 16000
_TABLES = ("cutting", "audio", "mfcc", "text", "lexicon", "guessing", "g2p")  # that change the result


@dataclass(frozen=True)
class CuttingOptions:
    """The ``[cutting]`` table."""

    long_seconds: float
    sentence_seconds: float
    training_minutes: float
    most_iterations: int
    least_fit: float

    def __post_init__(self) -> None:
        require(2 <= self.sentence_seconds <= self.long_seconds, "sentence_seconds", "from 2 to long_seconds")
        require(self.training_minutes > 0, "training_minutes", "above 0")
        require(self.most_iterations >= 1, "most_iterations", "1 or more")


class _ReadTask(NamedTuple):
    utterances: Mapping[int, Utterance]  # by their numbers, since two sets may use one id
    lang: Path
    by_letters: bool
    rate: int
    config: Config


class _CutTask(NamedTuple):
    passages: Path
    long: Sequence[int]  # the numbers of those to cut
    model: Path
    options: CuttingOptions


class _Sentence(NamedTuple):
    """A piece of an utterance, in seconds from its start."""

    start: float
    end: float
    text: str
    fault: str  # why it is left out, if it is


def cut_recordings(
    corpus: Path, out: Path, lexicon: Path | None, config: Config, jobs: JobOptions, *, whole: bool = False
) -> Path:
    """Give the corpus to train on: `out`, with a data directory for each set, or `corpus` if nothing in it is long."""
    options, audio = config.build("cutting", CuttingOptions), config.build("audio", AudioOptions)
    check_outside(out, corpus)
    parts = read_sets(corpus, config.build("corpus", CorpusOptions).speakers, chosen_tiers(config), whole=whole)
    utterances = [each for part in parts.values() for each in part.utterances]
    seconds, rate = _lengths(utterances, audio)
    long = [at for at, each in enumerate(utterances) if each.words and seconds[at] > options.long_seconds]
    if not long:
        return corpus
    learnt = _training_sample(utterances, seconds, long, options)

    def build(stage: Stage) -> None:
        lang_dir = stage.scratch / "lang"

        def save_lang(done: Path) -> None:
            _lang_of(utterances, lexicon, config).save(lang_dir)
            done.touch()

        stage.once("lang", save_lang)
        groups = _grouped(sorted({*long, *learnt}), seconds)
        shares = ({at: utterances[at] for at in group} for group in groups)
        tasks = [_ReadTask(share, lang_dir, not lexicon, rate, config) for share in shares]
        files = stage.map("read", _read, tasks)

        def train(path: Path) -> None:
            passages = [each for file in files for at, (each, _) in _stored(file).items() if at in learnt]
            if not passages:
                raise _nothing_fits(corpus)
            phone_count = len(Lang.load(lang_dir).phones)
            enough = _TRAINED_FACTOR * options.least_fit
            model = train_rough_model(passages, phone_count, options.most_iterations, enough)
            _MODEL.write(path, {"moments": model.moments})

        model = stage.once("train", train)
        sentences = {at: [_Sentence(0.0, seconds[at], "", "it is silent, or too short for its words")] for at in long}
        shards = zip(files, ([at for at in group if at in sentences] for group in groups), strict=True)
        for path in stage.map("cut", _cut, [_CutTask(file, own, model, options) for file, own in shards if own]):
            sentences |= {at: [_Sentence(*each) for each in found] for at, found in json.loads(path.read_bytes())}
        # An utterance that could not be cut stays whole if it is short enough for training to try it.
        cut = (at for at in long if seconds[at] > _TRAINABLE_SECONDS or not all(each.fault for each in sentences[at]))
        _publish(stage.out, parts, {utterances[at]: sentences[at] for at in cut}, corpus)

    files = dict.fromkeys(Path(utterances[at].audio) for at in sorted({*long, *learnt}))
    settings = {table: config[table] for table in _TABLES} | {"sets": parts, "rate": rate}
    inputs = [*files, *filter(None, [lexicon])]
    run_stage("cut-recordings", out, inputs=inputs, options=settings, build=build, jobs=jobs)
    if left_out := [tsv_cells(line)[0] for _, line in read_lines(out / LEFT_OUT_FILE)][1:]:
        names = some(dict.fromkeys(left_out))
        log.warning("%d stretches are left out (see %s), in: %s.", len(left_out), out / LEFT_OUT_FILE, names)
    return out


def _lengths(utterances: Sequence[Utterance], audio: AudioOptions) -> tuple[list[float], int]:
    """Each utterance's seconds, and the sample rate that suits all.

    Audio that cannot be read, or that only a command gives, counts as empty. So it stays as it is.
    """
    headers = {}
    for name in dict.fromkeys(each.audio for each in utterances if not each.is_command):
        with contextlib.suppress(InputError), audio.open(name) as recording:
            headers[name] = recording.info
    ends = (
        min(each.end or np.inf, headers[each.audio].seconds) if each.audio in headers else 0.0 for each in utterances
    )
    seconds = [max(end - (each.start or 0.0), 0.0) for each, end in zip(utterances, ends, strict=True)]
    return seconds, min([_HIGHEST_RATE, *(info.rate for info in headers.values() if info.frames)])


def _training_sample(
    utterances: Sequence[Utterance], seconds: Sequence[float], long: Sequence[int], options: CuttingOptions
) -> set[int]:
    """Up to half of the training time goes to short utterances, which start the model off. Then the least long."""
    numbers = {
        each.id: at for at, each in enumerate(utterances) if each.words and 0 < seconds[at] <= options.long_seconds
    }
    short, chosen, total = [numbers[key] for key in shuffled(numbers)], set(), 0.0
    for share, order in ((0.5, short), (1, sorted(long, key=seconds.__getitem__))):
        for at in order:
            if total >= share * 60 * options.training_minutes:
                break
            chosen.add(at)
            total += seconds[at]
    return chosen


def _grouped(numbers: Sequence[int], seconds: Sequence[float]) -> list[list[int]]:
    groups, total = dict[float, list[int]](), 0.0
    for at in numbers:
        groups.setdefault(total // _SHARD_SECONDS, []).append(at)
        total += seconds[at]
    return list(groups.values())


def _lang_of(utterances: Sequence[Utterance], lexicon: Path | None, config: Config) -> Lang:
    if lexicon:
        return read_lang(lexicon, config)
    language = config.build("text", TextOptions).language
    tokeniser = text_tokeniser(None, language)
    words = (word for each in utterances for word in tokeniser.words(each.words or ()))
    return Lang.from_entries(letter_entries(words, language), language=language)


def _read(task: _ReadTask, path: Path) -> None:
    """Store the passage of each utterance that has speech enough for its words."""
    config = task.config if task.config["mfcc"]["kind"] == "mfcc" else Config.load()  # the rough model needs cepstra
    front_end = MfccFrontEnd(config.build("mfcc", MfccOptions, kind="mfcc", shift_ms=10.0), task.rate)
    reader = TextReader.of(Lang.load(task.lang), task.by_letters, task.config)
    audio = task.config.build("audio", AudioOptions)
    arrays, tokens = dict[str, np.ndarray](), []
    for number, utterance in task.utterances.items():
        speech = Speech.read(utterance, front_end, audio).with_silence_filled()
        text = reader.read(utterance.words or ())
        if speech.fault or not text.tokens:
            continue
        passage = Passage.of(speech, text)
        if np.sum(passage.outputs != PAUSE) < len(passage.frames):
            arrays |= {f"{number}.{name}": array for name, array in passage._asdict().items()}
            tokens.append((number, text.tokens))
    _PASSAGES.write(path, arrays, {"tokens": tokens})


def _stored(path: Path) -> dict[int, tuple[Passage, list[str]]]:
    bundle = _PASSAGES.read(path)
    return {number: (Passage(**bundle.under(str(number))), tokens) for number, tokens in bundle.meta["tokens"]}


def _cut(task: _CutTask, path: Path) -> None:
    model = RoughModel(_MODEL.read(task.model)["moments"], is_tolerant=True)
    long = ((number, *each) for number, each in _stored(task.passages).items() if number in task.long)
    cuts = [(number, _sentences(passage, tokens, model, task.options)) for number, passage, tokens in long]
    path.write_text(json.dumps(cuts), encoding="ascii")


def _sentences(passage: Passage, tokens: Sequence[str], model: RoughModel, options: CuttingOptions) -> list[_Sentence]:
    (found, chance), sentences = model.adapt_and_follow(passage), []
    is_its_text = found.fit() - chance >= options.least_fit
    for piece in cut_passage(passage, found, round(options.sentence_seconds / FRAME_SECONDS)) if is_its_text else ():
        start, end, fault = piece.start * FRAME_SECONDS, piece.end * FRAME_SECONDS, ""
        if piece.fit - chance < _PIECE_SHARE * options.least_fit:
            fault = _MISFIT
        elif end - start > options.long_seconds:
            fault = "no pause was found to cut it in"
        sentences.append(_Sentence(start, end, " ".join(tokens[piece.first : piece.last]), fault))
    return sentences or [_Sentence(0.0, len(passage.frames) * FRAME_SECONDS, "", _MISFIT)]


def _publish(out: Path, parts: Mapping[str, Part], cuts: Mapping[Utterance, Sequence[_Sentence]], corpus: Path) -> None:
    rows, kept_seconds, kept_count = [("id", "start", "end", "reason", "text")], 0.0, 0
    for name, part in parts.items():
        utterances = [each for each in part.utterances if each not in cuts]
        for whole in (each for each in part.utterances if each in cuts):
            for number, sentence in enumerate(cuts[whole], 1):
                start, end = (round((whole.start or 0.0) + time, 3) for time in (sentence.start, sentence.end))
                if sentence.fault:
                    rows.append((whole.id, f"{start:.2f}", f"{end:.2f}", sentence.fault, sentence.text))
                    continue
                piece = replace(whole, id=f"{whole.id}-{number:04}", words=tuple(sentence.text.split()))
                utterances.append(replace(piece, start=start, end=end, recording=whole.recording or whole.id))
                kept_seconds, kept_count = kept_seconds + end - start, kept_count + 1
        if not utterances:
            raise _nothing_fits(corpus, name)
        replace(part, utterances=utterances).write(out / name)
    write_tsv(out / LEFT_OUT_FILE, rows)
    log.info("Cut %d long utterances into %d, of %.1f minutes in all.", len(cuts), kept_count, kept_seconds / 60)


def _nothing_fits(corpus: Path, name: str = "train") -> InputError:
    remedy = "Check that the transcripts belong to the audio, or add a few minutes that are cut into sentences."
    return InputError(f"no long recording of the set '{name}' could be matched with its text", corpus, remedy=remedy)
