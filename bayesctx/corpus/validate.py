"""Every problem of a corpus in one pass. Errors would stop training; warnings only cost data or accuracy."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from tqdm import tqdm

from bayesctx.config import Config
from bayesctx.corpus.custom import set_folders
from bayesctx.corpus.datadir import DataDir, read_table
from bayesctx.corpus.prepared import CorpusOptions
from bayesctx.corpus.transcribed import Transcribed, chosen_tiers, is_data_dir, load_transcribed
from bayesctx.errors import InputError
from bayesctx.formats.audio import CANCELLING_HINT, MAX_OVERSHOOT_SECONDS, Recording
from bayesctx.formats.text import quoted, read_text, some, visible
from bayesctx.lang.lang import Lang
from bayesctx.lang.lexicon import LexiconOptions, read_lexicon
from bayesctx.lang.numbers import text_tokeniser
from bayesctx.lang.spelling import TextOptions, is_tag
from bayesctx.lang.tokeniser import unspaced_length
from bayesctx.lang.vocabulary import near_matches, unheard_phones

Opener = Callable[[str], AbstractContextManager[Recording]]
Place = tuple[Path, int | None]

_ODD_CHARACTER = re.compile("[^\\S \t\n]|[\x01-\x08\x0e-\x1f\x7f-\x9f\u00ad\u200b\u2060\ufffd]")
_NUMERAL = re.compile(r"\d[\d.,:/]*")
_PROBE_SECONDS = 0.25
_SILENT_RANGE = 4.0  # steps of 16-bit audio
_MIN_SECONDS = 0.06
_PHONE_SECONDS = 0.03  # three states of one frame each
_LONG_SECONDS = 120.0
_UNKNOWN_SHOWN = 20
_PHRASE_CHARACTERS = 5  # few words of a script without spaces are so long
_PHRASE_SHARE = 0.25


@dataclass(frozen=True)
class UnknownWord:
    word: str
    places: list[Place]  # one for each time it is said
    near: list[str]


@dataclass
class Findings:
    """What `validate` found."""

    errors: list[InputError] = field(default_factory=list)
    warnings: list[InputError] = field(default_factory=list)
    unknown_words: list[UnknownWord] = field(default_factory=list)  # commonest first
    summaries: list[str] = field(default_factory=list)

    def lines(self) -> Iterator[str]:
        """The report."""
        yield from dict.fromkeys(f"error: {problem}" for problem in self.errors)
        yield from dict.fromkeys(f"warning: {problem}" for problem in self.warnings)
        if self.unknown_words:
            yield "Unknown words (count, word, first place, near matches):"
            yield from (f"  {' '.join(row).rstrip()}" for row in self.unknown_table()[:_UNKNOWN_SHOWN])
            if (more := len(self.unknown_words) - _UNKNOWN_SHOWN) > 0:
                yield f"  and {more} more; --unknown-words FILE lists them all."
        yield from self.summaries
        yield f"Errors: {len(set(map(str, self.errors)))}. Warnings: {len(set(map(str, self.warnings)))}."

    def unknown_table(self) -> list[tuple[str, ...]]:
        rows = ((each, ":".join(str(part) for part in each.places[0] if part)) for each in self.unknown_words)
        return [(str(len(each.places)), visible(each.word), place, " ".join(each.near)) for each, place in rows]

    @contextmanager
    def catching(self) -> Iterator[None]:
        try:
            yield
        except InputError as problem:
            self.errors.append(problem)


def validate(
    corpus: Path, lexicon: Path | None, config: Config, open_recording: Opener | None, *, whole: bool = False
) -> Findings:
    """Check a data directory, a folder of audio, or a corpus of such sets. With no opener, audio is skipped."""
    found, options = Findings(), config.build("corpus", CorpusOptions)
    language = config.build("text", TextOptions).language
    lang = _read_lang(lexicon, config.build("lexicon", LexiconOptions), language, found) if lexicon else None
    tokeniser = text_tokeniser(lang, language)
    unknown: dict[str, list[Place]] = defaultdict(list)
    said: dict[str, Counter[str]] = {}
    rates: dict[int, list[str]] = defaultdict(list)  # the recordings of all sets
    with found.catching():
        for name, folder in ({"train": corpus} if whole else set_folders(corpus)).items():
            with found.catching():
                reports = {"error": found.errors.append, "warning": found.warnings.append}
                transcribed = load_transcribed(folder, options.speakers, chosen_tiers(config), **reports)
                data = transcribed.data
                written = {key: each.words for key, each in data.utterances.items() if each.words is not None}
                # Training reads a data directory as it stands, and a folder of audio after prepare-corpus.
                read: Callable[[Sequence[str]], Sequence[str]] = lang.transcript if lang else tuple
                if options.normalise and not (lang and is_data_dir(folder)):
                    read = tokeniser.words
                words = {key: tuple(read(text)) for key, text in written.items()}
                places = _check_text(transcribed, words, found)
                _check_language(written, tokeniser.language, places, found)
                if not lexicon:  # with one, they are listed as unknown words
                    _check_numerals(words, places, found)
                    _check_spaces(words, places, found)
                seconds = _check_audio(data, open_recording, rates, found) if open_recording else {}
                _check_lengths(data, words, seconds, lang, found)
                said[name] = Counter(word for text in words.values() for word in text)
                for key, word in _unknown_words(words, lang) if lang else ():
                    unknown[word].append(places[key])
                sizes = f"{len(data.utterances)} utterances, {len(data.speakers)} speakers, {said[name].total()} words"
                hours = f", {sum(seconds.values()) / 3600:.2f} hours" if seconds else ""
                found.summaries.append(f"{folder}: {sizes}{hours}")
    if len(rates) > 1:
        counts = ", ".join(f"{len(rates[rate])} at {rate} Hz" for rate in sorted(rates))
        remedy = f"One rate serves all, at most the lowest; that is the rate of {some(rates[min(rates)], 3)}."
        found.warnings.append(InputError(f"the sample rates differ: {counts}", corpus, remedy=remedy))
    if lang and lexicon and said.get("train"):
        _check_coverage(lang, lexicon, said, unknown, found)
    return found


def _unknown_words(words: dict[str, tuple[str, ...]], lang: Lang) -> Iterator[tuple[str, str]]:
    """A note such as ``[door closes]`` is meant to be noise, so it is no unknown word."""
    said = ((key, word) for key, text in words.items() for word in lang.spoken(text))
    return ((key, word) for key, word in said if lang.find(word) is None and not is_tag(word))


def _read_lang(path: Path, options: LexiconOptions, language: str, found: Findings) -> Lang | None:
    with found.catching():
        if path.is_dir():
            return Lang.load(path)
        _check_characters(path, found)
        if entries := read_lexicon(path, options, found.errors.append, found.warnings.append):
            return Lang.from_entries(entries, language=language)
    return None


def _check_characters(path: Path, found: Findings) -> None:
    for number, line in enumerate(read_text(path).split("\n"), 1):
        for odd in _ODD_CHARACTER.finditer(line):
            kind = "an odd space, read as a plain one" if odd[0].isspace() else "an invisible or damaged character"
            cause = f"column {odd.start() + 1} holds U+{ord(odd[0]):04X}, {kind}"
            found.warnings.append(InputError(cause, path, number, "Replace or remove it."))


def _line_numbers(path: Path) -> dict[str, int]:
    table = read_table(path, lambda _: None, needs_value=False) if path.is_file() else {}
    return {key: number for key, (number, _) in table.items()}


def _check_text(transcribed: Transcribed, words: dict[str, tuple[str, ...]], found: Findings) -> dict[str, Place]:
    """Check the transcripts and speaker tables; return where each transcript stands."""
    data = transcribed.data
    places: dict[str, Place]
    if is_data_dir(data.path):
        places = {key: (data.path / "text", number) for key, number in _line_numbers(data.path / "text").items()}
        files = data.files
    else:
        places = {key: (transcribed.sources[key], None) for key in words}
        # An ELAN file names its own encoding, which the text reader would not follow.
        files = [path for path in dict.fromkeys(path for path, _ in places.values()) if path.suffix.lower() != ".eaf"]
        files = [path for path in files if path.is_file()]
    for path in files:
        with found.catching():
            _check_characters(path, found)
    if not any(words.values()):
        remedy = "Training needs a file `text` of 'id words' lines, or a transcript beside each recording."
        found.errors.append(InputError("no utterance has a transcript", data.path, remedy=remedy))
        return places
    for key in (key for key, text in words.items() if not text):
        remedy = "Write its words, unless it is silence."
        found.warnings.append(InputError(f"the transcript of '{visible(key)}' is empty", *places[key], remedy))
    for name in data.speaker_table_names:
        path = data.path / f"spk2{name}"
        if missing := sorted(data.speakers.keys() - read_table(path, found.errors.append).keys()):
            cause = f"{len(missing)} speakers have no {name}: {some(missing)}"
            found.warnings.append(InputError(cause, path, remedy="Add a line for each."))
    return places


def _check_numerals(words: dict[str, tuple[str, ...]], places: dict[str, Place], found: Findings) -> None:
    """Digits do not spell their sound. They also give away a label file's times, and subtitles."""
    numerals = [(key, word) for key, text in words.items() for word in text if _NUMERAL.fullmatch(word)]
    if numerals:
        cause = f"{len(numerals)} words are written in digits: {some(dict.fromkeys(word for _, word in numerals))}"
        remedy = "Spell out numbers or give --language, and remove time stamps, unless a lexicon has these words."
        found.warnings.append(InputError(cause, *places[numerals[0][0]], remedy))


def _check_language(
    written: dict[str, tuple[str, ...]], language: str, places: dict[str, Place], found: Findings
) -> None:
    """Where a text has Turkish letters, its capital I is probably not that of i."""
    texts = {key: " ".join(words) for key, words in written.items()}
    if language or not any("\u0131" in text or "\u0130" in text for text in texts.values()):
        return
    if key := next((key for key, text in texts.items() if "I" in text), None):
        cause = "the text has Turkish letters, but its capital I is read as i wherever no lexicon decides"
        remedy = 'If it is Turkish or Azerbaijani, give --language tr, or set language = "tr" under [text].'
        found.warnings.append(InputError(cause, *places[key], remedy))


def _check_spaces(words: dict[str, tuple[str, ...]], places: dict[str, Place], found: Findings) -> None:
    """Without a lexicon, a phrase of Chinese, Japanese or Thai is taken for one word."""
    lengths = [(length, key, word) for key, text in words.items() for word in text if (length := unspaced_length(word))]
    phrases = [(key, word) for length, key, word in lengths if length >= _PHRASE_CHARACTERS]
    if len(phrases) > _PHRASE_SHARE * len(lengths):
        key, word = phrases[0]
        cause = f"{len(phrases)} phrases seem to have no spaces between their words, such as {quoted(word)}"
        remedy = "Give --lexicon, which cuts them into its words, or put spaces between the words."
        found.warnings.append(InputError(cause, *places[key], remedy))


def _check_audio(
    data: DataDir, open_recording: Opener, rates: dict[int, list[str]], found: Findings
) -> dict[str, float]:
    """Open each recording once, and add it to `rates`; return the length of each utterance that can be read."""
    recordings = defaultdict(list)
    for each in data.utterances.values():
        if each.audio:
            recordings[each.audio].append(each)
    listed, segments = _line_numbers(data.path / "wav.scp"), _line_numbers(data.path / "segments")
    seconds: dict[str, float] = {}
    for audio, group in tqdm(recordings.items(), desc="audio", unit="file", leave=False, disable=None):
        if os.path.isfile(audio) and not os.path.getsize(audio):
            seconds |= {each.id: 0.0 for each in group}
            continue
        try:
            with open_recording(audio) as recording:
                length = recording.info.seconds
                if length and _is_silent(recording):
                    found.warnings.append(
                        InputError(CANCELLING_HINT, audio)
                        if recording.channels_cancel
                        else InputError("this recording is silent", audio, remedy="Replace or remove it.")
                    )
                channels = recording.info.channels
                if (highest := max(each.channel_among(channels) or 0 for each in group)) >= channels:
                    cause = f"there is no channel {highest} among this file's {channels}"
                    raise InputError(cause, audio, remedy="Channels count from 0.")
                rates[recording.info.rate].append(audio)
        except InputError as problem:
            if line := listed.get(group[0].recording or group[0].id):
                cause = f"{visible(audio)}: {problem.cause}"
                found.errors.append(InputError(cause, data.path / "wav.scp", line, problem.remedy))
            else:
                found.errors.append(problem)
            continue
        for each in group:
            if (each.start or 0) > length or (each.end or 0) > length + MAX_OVERSHOOT_SECONDS:
                cause = f"'{visible(each.id)}' runs past the end of its recording, at {length:.2f} s"
                place = data.path / "segments" if each.id in segments else audio
                found.errors.append(InputError(cause, place, segments.get(each.id), "Correct its times."))
            else:
                seconds[each.id] = min(each.end or length, length) - (each.start or 0)
    return seconds


def _is_silent(recording: Recording) -> bool:
    """Reads the start, and the end to catch a truncated file; only where both are flat, everything."""
    length = recording.info.seconds
    spans = [(0.0, min(_PROBE_SECONDS, length))]
    if not recording.name.lower().endswith((".ogg", ".opus")):  # these seek slowly, and opening checked their end
        spans.append((max(length - _PROBE_SECONDS, 0), length))
    probes = [block for start, end in spans for block in recording.blocks(start=start, end=end)]
    if any(np.ptp(block) > _SILENT_RANGE for block in probes):
        return False
    return not any(np.ptp(block) > _SILENT_RANGE for block in recording.blocks())


def _check_lengths(
    data: DataDir, words: dict[str, tuple[str, ...]], seconds: dict[str, float], lang: Lang | None, found: Findings
) -> None:
    fewest_phones = np.minimum.reduceat(np.diff(lang.pron_offsets), lang.word_prons[:-1]) if lang else np.empty(0)
    usable, long = 0, []
    for key, length in seconds.items():
        text = words.get(key, ())
        phones = fewest_phones[lang.word_ids(text)].sum() if lang else len(text)
        name = f"'{visible(key)}' ({length:.2f} s)"
        if length < max(_MIN_SECONDS, phones * _PHONE_SECONDS):
            cause = f"{name} is too short for its {len(text)} words, and will be skipped"
            found.warnings.append(InputError(cause, data.utterances[key].audio, remedy="Check its audio and its text."))
            continue
        usable += 1
        if length > _LONG_SECONDS:
            long.append(name)
    if long:
        remedy = "The recipes custom and align cut them into sentences; elsewhere, run `bayesctx cut-recordings`."
        cause = f"{len(long)} utterances are long for training: {some(long)}"
        found.warnings.append(InputError(cause, data.path, remedy=remedy))
    if seconds and not usable:
        found.errors.append(InputError("every utterance is too short", data.path, remedy="Check the audio files."))


def _check_coverage(
    lang: Lang, lexicon: Path, said: dict[str, Counter[str]], unknown: dict[str, list[Place]], found: Findings
) -> None:
    near = near_matches(unknown, lang.words)
    ranked = sorted(unknown, key=lambda word: (-len(unknown[word]), word))
    found.unknown_words = [UnknownWord(word, unknown[word], near[word]) for word in ranked]
    if said["train"].keys() <= unknown.keys():
        remedy = "Check that it is for this language, or use letters as phones."
        found.errors.append(InputError("this lexicon has none of the training words", lexicon, remedy=remedy))
        return
    if unknown:
        share = sum(map(len, unknown.values())) / sum(counts.total() for counts in said.values())
        cause = f"{len(unknown)} words are missing here, {share:.1%} of the running words"
        remedy = (
            "Add them, or correct their spelling. The recipes custom and align guess them; others train them as noise."
        )
        found.warnings.append(InputError(cause, lexicon, remedy=remedy))
    if unheard := unheard_phones(lang, said["train"]):
        listed = "; ".join(f"{visible(phone)} (in {some(words, 3)})" for phone, words in list(unheard.items())[:50])
        cause = f"{len(unheard)} phones are in no training word: {listed}"
        found.warnings.append(InputError(cause, lexicon, remedy="Their models will be poor; check them for slips."))
