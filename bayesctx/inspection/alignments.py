"""Training alignments for people and for other tools: a table, CTM and TextGrids.

An alignment stores only phones and their frames. The phones' places show where each word lies, and the transcript
gives its spelling. The transcripts and the lexicon are found from the record of the stage that aligned.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesctx.corpus.datadir import read_transcripts
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.front_end import USUAL_SHIFT_MS
from bayesctx.formats.spans import Span, write_ctm
from bayesctx.formats.text import file_stem, quoted, some
from bayesctx.formats.textgrid import write_textgrid
from bayesctx.inspection.phone_sets import placed_name
from bayesctx.jobs.provenance import Provenance
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.lang.lang import SILENT_WORDS, Lang
from bayesctx.lang.phones import ALONE, BEGIN, END, PLACES, SILENCE
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel
from bayesctx.model.interfaces import NO_STATE
from bayesctx.search.alignments import AlignmentArchive, StateAlignment, read_alignments

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AlignedUtterance:
    """One alignment with its times, in seconds from the utterance's start."""

    id: str
    alignment: StateAlignment
    bounds: np.ndarray  # (phones + 1,)
    names: Sequence[str]  # of the phone set
    words: Mapping[int, tuple[str, int]]  # by its first phone: each word's spelling, and the phone after its last

    def spans(self, tier: str) -> list[Span]:
        """The ``words`` or the ``phones``. Silence is a gap between them."""
        times, phones = self.bounds.tolist(), (self.alignment.phones // PLACES).tolist()
        if tier == "words":
            return [Span(word, times[first], times[end]) for first, (word, end) in self.words.items()]
        return [Span(self.names[each], *times[at : at + 2]) for at, each in enumerate(phones) if each != SILENCE]


@dataclass(frozen=True)
class AlignmentView:
    """A folder of alignments, with what else is known of them."""

    archive: AlignmentArchive
    ids: Sequence[str]  # sorted
    data: Path | None
    lang: Path | None
    model: AcousticModel | None  # that lies beside them

    @classmethod
    def open(cls, folder: Path, ids: Sequence[str], data: Path | None, lang: Path | None) -> AlignmentView:
        """Only the utterances `ids`, if there are any. `data` and `lang` replace those on record."""
        archive = AlignmentArchive.open(folder)
        known = {key for part in archive.part_ids for key in part}
        if missing := [key for key in ids if key not in known]:
            remedy = f"Choose from: {some(sorted(known))}."
            raise InputError(f"there is no alignment of {quoted(missing[0])}", folder, remedy=remedy)
        model = AcousticModel.load(folder) if (folder / MODEL_FILE).is_file() else None
        data, lang = data or _recorded(archive, "text"), lang or _recorded(archive, "lang.npz")
        return cls(archive, sorted(set(ids) or known), data, lang, model)

    def __iter__(self) -> Iterator[AlignedUtterance]:
        transcripts, shift = self._transcripts(), self._frame_shift()
        part_of = {
            key: part for part, keys in zip(self.archive.parts, self.archive.part_ids, strict=True) for key in keys
        }
        held, wordless = dict[str, StateAlignment](), []
        for key in self.ids:
            held = held if key in held else read_alignments(part_of[key])
            if key not in held:
                raise InputError(f"{quoted(key)} is missing from it", part_of[key], remedy="Align the data again.")
            words = _placed_words(held[key].phones, transcripts[key]) if key in transcripts else None
            wordless += [key] * (words is None)
            bounds = np.append(0, held[key].durations.sum(axis=1).cumsum()) * shift
            yield AlignedUtterance(key, held[key], bounds, self.archive.phones, words or {})
        if not self.data:
            log.warning("The transcripts are not on record, so there are no words. Give them with --data.")
        elif wordless:
            log.warning("No words are given where the transcripts in %s do not match: %s.", self.data, some(wordless))

    def table(self, each: AlignedUtterance) -> Iterator[str]:
        """A line for each phone. Its frames are given state by state, with the tied states if the model is known."""
        alignment, durations = each.alignment, each.alignment.durations
        frames = durations.sum(axis=1)
        mean = alignment.log_likelihood.sum() / frames.sum()
        yield f"{each.id}: {frames.sum()} frames, log-likelihood {mean:.2f} a frame"
        paths = None
        if self.model and self.model.phones == self.archive.phones:
            paths = self.model.tying.paths(alignment.segments.windows)
            paths = paths if paths.shape == durations.shape and not durations[paths == NO_STATE].any() else None
        rows = [("start", "end", "word", "phone", "score", "frames" if paths is None else "state:frames")]
        for at, phone in enumerate(alignment.phones.tolist()):
            visited = np.flatnonzero(durations[at])
            states = ((f"{paths[at, i]}:" if paths is not None else "") + str(durations[at, i]) for i in visited)
            start, end = (f"{time:.3f}" for time in each.bounds[at : at + 2])
            score = f"{alignment.log_likelihood[at] / frames[at]:.1f}"
            rows.append(
                (start, end, each.words.get(at, [""])[0], placed_name(phone, each.names), score, " ".join(states))
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            cells = (f"{cell:{side}{width}}" for cell, side, width in zip(row, ">><<><", widths, strict=True))
            yield f"  {'  '.join(cells)}".rstrip()

    def write(self, out: Path) -> None:
        """The ``show-alignments`` stage: words.ctm, phones.ctm and a TextGrid for each utterance."""

        def build(stage: Stage) -> None:
            tiers: dict[str, dict[str, list[Span]]] = {"words": {}, "phones": {}}
            for each in self:
                for tier, spans in tiers.items():
                    spans[each.id] = each.spans(tier)
                own = {tier: spans[each.id] for tier, spans in tiers.items()}
                write_textgrid(stage.out / f"{file_stem(each.id)}.TextGrid", own, round(float(each.bounds[-1]), 6))
            for tier, spans in tiers.items():
                write_ctm(stage.out / f"{tier}.ctm", spans)
            log.info("show-alignments: %d utterances, in %s.", len(self.ids), out)

        inputs = [*self.archive.files, *([self.data / "text"] if self.data else [])]
        inputs += [self.lang / "lang.npz"] if self.lang else []
        options = {"ids": self.ids, "frame_shift": self._frame_shift()}
        run_stage("show-alignments", out, inputs=inputs, options=options, build=build)

    def _transcripts(self) -> dict[str, list[str]]:
        """The words that were aligned: running text is read as the lexicon's words, as it was in training."""
        written = read_transcripts(self.data) if self.data else {}
        wanted = {key: written[key] for key in self.ids if key in written}
        if not self.lang or not wanted:
            return {key: [word for word in words if word.lower() not in SILENT_WORDS] for key, words in wanted.items()}
        lang = Lang.load(self.lang)
        return {key: lang.spoken(lang.transcript(words)) for key, words in wanted.items()}

    def _frame_shift(self) -> float:
        if self.model:
            return self.model.frame_shift
        for folder in (_recorded(self.archive, "features.json"), self.data):
            if folder and any((folder / name).is_file() for name in ("features.json", "feats.scp")):
                return FeatureSet.open(folder).frame_shift
        log.warning("The features are not on record, so a frame is taken to last %g ms.", USUAL_SHIFT_MS)
        return USUAL_SHIFT_MS / 1000


def _recorded(archive: AlignmentArchive, name: str) -> Path | None:
    """The folder of the file of this name that the alignments were made from, unless it has changed since."""
    provenance = Provenance(archive.folder)
    record = provenance.maker(provenance.current(archive.files[0]))
    source = record and record.input(name)
    return source.path.parent if source and provenance.current(source.path) == source else None


def _placed_words(phones: np.ndarray, words: Sequence[str]) -> dict[int, tuple[str, int]] | None:
    """`AlignedUtterance.words`; None if the phones make another number of words."""
    is_spoken, places = phones // PLACES != SILENCE, phones % PLACES
    starts, ends = (np.flatnonzero(is_spoken & np.isin(places, (ALONE, edge))).tolist() for edge in (BEGIN, END))
    if not len(starts) == len(ends) == len(words):
        return None
    return {start: (word, end + 1) for start, end, word in zip(starts, ends, words, strict=True)}
