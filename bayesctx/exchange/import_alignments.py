"""Another tool's phone alignments as our own, so that components can be trained on them.

Our phones also need their places in words. These come from the suffixes _B, _I, _E and _S, or from the words' own
times. Failing both, the transcript and the lexicon show where words begin; failing that too, only pauses do.
"""

import bisect
import logging
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.corpus.datadir import DataDir
from bayesctx.errors import InputError
from bayesctx.exchange.import_nbest import matching_ids
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.text import some
from bayesctx.formats.timed_phones import TimedPhones, read_timed_phones, timed_phone_files
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import FILLERS, NOISE_NAME, PLACES, SILENCE, SILENCE_NAME, place_phones
from bayesctx.model.acoustic_model import AcousticModel, model_file
from bayesctx.search.alignments import AlignmentArchive, StateAlignment, write_alignments
from bayesctx.search.forced import align_phones
from bayesctx.search.segments import fit_durations

log = logging.getLogger(__name__)
_SHORTEST_PAUSE = 3  # frames; a smaller gap is rounding, and goes to the phone beside it
_DECORATED = re.compile(r"(?:[^-+]+-)?([^-+]+?)(?:_([BIES]))?(?:\+[^-+]+)?")

_Placed = tuple[np.ndarray, np.ndarray]  # position-dependent phones, and the frames at which they end


@dataclass(frozen=True)
class LabelOptions:
    """The ``[import_alignments]`` table."""

    silence_labels: Sequence[str]
    noise_labels: Sequence[str]
    max_overrun: float

    def __post_init__(self) -> None:
        require(self.max_overrun >= 0, "max_overrun", "0 or more")


class Label(NamedTuple):
    """What a phone's name says."""

    phone: int
    begins_word: bool | None


class _Phone(NamedTuple):
    phone: int
    begins_word: bool | None
    end: int


def parse_labels(names: Iterable[str], phones: Sequence[str], options: LabelOptions) -> dict[str, Label | None]:
    """Each name as one of `phones`: as it is, or without its contexts, its place, its case and its stress mark."""
    exact = {name: number for number, name in enumerate(phones)}
    cases = Counter(name.casefold() for name in phones)
    folded = {name.casefold(): exact[SILENCE_NAME] for name in options.silence_labels}
    folded |= {name.casefold(): exact[NOISE_NAME] for name in options.noise_labels}
    folded |= {name.casefold(): number for name, number in exact.items() if cases[name.casefold()] == 1}

    def parse(name: str) -> Label | None:
        found = _DECORATED.fullmatch(name)
        for bare, place in [(name, ""), *([found.groups("")] if found else [])]:
            for form in (bare, bare.rstrip("012")):
                if (phone := exact.get(form, folded.get(form.casefold()))) is not None:
                    return Label(phone, place in "BS" if place else None)
        return None

    return {name: parse(name) for name in names}


def on_frames(timed: TimedPhones, labels: Mapping[str, Label], frame_count: int, shift: float) -> list[_Phone]:
    """Phones that tile the frames. A gap is a pause; a phone shorter than half a frame may vanish."""
    tiled: list[_Phone] = []
    reached, word, is_due = 0, 0, False

    def add(phone: int, begins_word: bool | None, end: int) -> None:
        if tiled and phone == SILENCE == tiled[-1].phone:
            tiled.pop()
        tiled.append(_Phone(phone, begins_word, end))

    for span in timed.phones:
        phone, begins_word = labels[span.text]
        start, end = (min(math.floor(time / shift + 0.5 + 1e-6), frame_count) for time in (span.start, span.end))
        if timed.word_starts:
            before, word = word, bisect.bisect_right(timed.word_starts, (span.start + span.end) / 2)
            begins_word = word != before
        is_due |= bool(begins_word)
        if end > max(start, reached):
            if start - reached >= _SHORTEST_PAUSE:
                add(SILENCE, True, start)
            add(phone, is_due or begins_word, end)
            reached, is_due = end, False
    if frame_count - reached >= _SHORTEST_PAUSE or not tiled:
        add(SILENCE, True, frame_count)
    return [*tiled[:-1], tiled[-1]._replace(end=frame_count)]


def word_starts(phones: Sequence[int], words: Iterable[int], lang: Lang) -> list[int] | None:
    """Where each of the lexicon's `words` begins among `phones`, if their pronunciations spell them exactly.

    Silence and noise are passed over, on both sides.
    """
    at = [index for index, phone in enumerate(phones) if phone >= FILLERS]
    said = [phones[index] for index in at]
    ways: dict[int, tuple[int, ...]] = {0: ()}
    for word in words:
        variants = [
            [phone for phone in (each // PLACES).tolist() if phone >= FILLERS] for each in lang.pronunciations(word)
        ]
        ways = {
            done + len(variant): (*starts, at[done]) if variant else starts
            for done, starts in ways.items()
            for variant in variants
            if said[done : done + len(variant)] == variant
        }
    return list(ways[len(said)]) if len(said) in ways else None


def import_alignments(
    data: Path,
    lang_dir: Path,
    source: Path,
    out: Path,
    *,
    model_dir: Path | None,
    words: Path | None,
    symbols: Path | None,
    positions: int,
    options: LabelOptions,
    jobs: JobOptions,
) -> None:
    """The ``import-alignments`` stage. Without a model, each phone is split evenly into `positions` states."""
    features, lang, directory = FeatureSet.open(data), Lang.load(lang_dir), DataDir.load(data)
    require(positions > 0, "positions", "above 0")
    if model_dir:
        model = AcousticModel.load(model_dir)
        model.check_features(features.settings, data)
        model.check_phones(lang.phones, lang_dir)
    model_path = model_dir and model_file(model_dir).resolve()

    def build(stage: Stage) -> None:
        found = _by_utterance(read_timed_phones(source, words, symbols), directory)
        matched = {key: found[key] for key in matching_ids(found, features, source, "alignments")}
        placed = _place_all(matched, features, directory, lang, options, source)
        chunks = features.chunks(placed)
        tasks = [_Task(chunk, {key: placed[key] for key in chunk.ids}, model_path, positions) for chunk in chunks]
        archive = AlignmentArchive(stage.out, lang.phones, [chunk.ids for chunk in chunks])
        for path, part in zip(stage.map("import", _import_chunk, tasks), archive.parts, strict=True):
            stage.keep(path, part.name)
        archive.write_index()
        log.info("Imported the alignments of %d utterances.", len(placed))

    inputs = [*features.files, *directory.files, lang_dir / "lang.npz", *timed_phone_files(source)]
    inputs += [path for path in (model_path, words, symbols) if path]
    settings = {"labels": options, "positions": positions}
    run_stage("import-alignments", out, inputs=inputs, options=settings, build=build, jobs=jobs)


def _by_utterance(found: dict[str, TimedPhones], directory: DataDir) -> dict[str, TimedPhones]:
    """Alignments of whole recordings are cut into their segments."""
    segments = [each for each in directory.utterances.values() if each.id not in found and each.recording in found]
    cut = {each.id: found[str(each.recording)].between(each.start or 0, each.end or math.inf) for each in segments}
    recordings = {each.recording for each in segments}
    return {key: each for key, each in found.items() if key not in recordings} | cut


def _place_all(
    found: Mapping[str, TimedPhones],
    features: FeatureSet,
    directory: DataDir,
    lang: Lang,
    options: LabelOptions,
    source: Path,
) -> dict[str, _Placed]:
    counts = Counter(span.text for timed in found.values() for span in timed.phones)
    parsed = parse_labels(counts, lang.phones, options)
    if strange := [name for name, _ in counts.most_common() if parsed[name] is None]:
        remedy = "Give the lexicon that it was aligned with, or list them in silence_labels or noise_labels."
        remedy = "Give Kaldi's phones.txt with --symbols." if all(map(str.isdecimal, strange)) else remedy
        raise InputError(f"the lexicon lacks the phones {some(strange, 10)}", source, remedy=remedy)
    labels = {name: label for name, label in parsed.items() if label}
    shift = features.frame_shift
    placed, misfits, wordless = {}, [], []
    for key, timed in found.items():
        frame_count = features.frame_counts[key]
        if not timed.phones or max(span.end for span in timed.phones) > frame_count * shift + options.max_overrun:
            misfits.append(key)
            continue
        tiled = on_frames(timed, labels, frame_count, shift)
        phones = [each.phone for each in tiled]
        starts = [at for at, each in enumerate(tiled) if each.begins_word]
        if any(each.begins_word is None and each.phone >= FILLERS for each in tiled):
            said = directory.utterances[key].words if key in directory.utterances else None
            spelt = word_starts(phones, lang.transcript_ids(said or ()), lang)
            wordless += [key] * (spelt is None)
            starts += spelt or []
        fillers = [at + step for at, phone in enumerate(phones) if phone < FILLERS for step in (0, 1)]
        cuts = sorted({0, *starts, *fillers, len(phones)})
        places = [phone for at, start in enumerate(cuts[:-1]) for phone in place_phones(phones[start : cuts[at + 1]])]
        placed[key] = np.array(places, np.int16), np.array([each.end for each in tiled])
    if not placed:
        remedy = "Check the ids, and the unit of time: seconds in CTM, 100 ns in MLF."
        raise InputError("every alignment is empty, or longer than its audio", source, remedy=remedy)
    if misfits:
        log.warning("%d alignments are empty or longer than their audio; left out: %s.", len(misfits), some(misfits))
    if wordless:
        message = "Only pauses part the words of %d utterances, whose phones do not spell a transcript: %s. %s"
        log.warning(message, len(wordless), some(wordless), "Give the words' times with --words.")
    return placed


class _Task(NamedTuple):
    features: FeatureSet
    phones: Mapping[str, _Placed]
    model: Path | None
    positions: int


def _import_chunk(task: _Task, path: Path) -> None:
    features, placed, model_path, positions = task
    model, aligned = model_path and AcousticModel.load(model_path), {}
    for key, (phones, ends) in placed.items():
        if model:
            aligned[key] = align_phones(model, features.read(key), phones, ends)
        else:
            durations = fit_durations(np.diff(ends, prepend=0)[:, None], np.zeros((len(phones), positions), np.int32))
            aligned[key] = StateAlignment(phones, durations, np.zeros(len(phones), np.float32))
    write_alignments(path, aligned)
