"""Describing any file or folder: what it is, its sizes, and what it was made from."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from bayesctx.corpus.datadir import DataDir
from bayesctx.errors import InputError
from bayesctx.evaluate.results import RESULTS_FILE, measure_of, read_results
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.text import read_lines
from bayesctx.inspection.facts import Facts, Inline, counted, size_text
from bayesctx.inspection.files import file_facts, kind_of_file
from bayesctx.inspection.history import history_of
from bayesctx.jobs.files import STATE
from bayesctx.system.parts import SYSTEM_FILE, Parts

_SYSTEM, _WORK, _DATA = "finished system", "work folder", "data directory"
# A folder is named after the first of these files that it holds.
_MARKS = {
    SYSTEM_FILE: _SYSTEM,
    "systems/*/settings.json": _WORK,
    "timing.tsv": _WORK,
    "wav.scp": _DATA,
    "features.json": _DATA,
    "feats.scp": _DATA,
    "trunk.npz": "network",
    "model.npz": "acoustic model",
    "graph.npz": "decoding graph",
    "lm.npz": "language model",
    "lang.npz": "lexicon",
    "scores.npz": "scores for rescoring",
    "reach*/scores.npz": "scores for rescoring",
    "*/reach*/scores.npz": "scores for rescoring",
    "lattices.npz": "lattices or N-best lists",
    "alignments.npz": "alignments",
    "transforms.npz": "feature transforms",
    "settings.json": "tuned system",
    "scores.txt": "scores of sentences",
    "sentences.txt": "sentences to score",
    "config.json": "pretrained model",
    "phones.ctm": "timed words and phones",
    "hyp.txt": "hypotheses",
    "*/wav.scp": "data directories",
    "*/features.json": "data directories",
    "*/model.npz": "acoustic models",
    "*/settings.json": "tuned systems",
    "*.provenance": "records of stages",
    "*.ark": "Kaldi archives",
    "*.log": "logs",
}
_SYSTEM_FILES = "model/trunk.npz model/model.npz graph/lm.npz graph/graph.npz rescoring_lm/lm.npz lang/lang.npz".split()
_PART_NUMBER = re.compile(r"(?<=\.)\d+(\.[0-9a-f]{8})?(?=\.\w+$)")
_MOST_ALIKE = 12  # more files with one suffix than this take one line
_MOST_FOLDERS = 60


def describe(path: Path, *, arrays: bool = False) -> Facts:
    """Facts for `fact_lines` or for JSON. With `arrays`, bundles list all their fields and arrays."""
    place = path.resolve() if path.is_dir() else path.parent.resolve() / path.name
    facts = _folder_facts(path, arrays) if path.is_dir() else file_facts(path, arrays=arrays)
    work = next((folder for folder in place.parents if (folder / "timing.tsv").is_file()), None)
    history = history_of(place, work)
    stages = [name.removeprefix("made by ") for name in history if name.startswith("made by ")]
    if stages and facts["kind"] in ("file", "folder"):
        facts["kind"] = f"output of {', '.join(stages)}"
    return {"kind": facts["kind"], "bytes": _size(path)} | facts | history


def _folder_facts(folder: Path, arrays: bool) -> Facts:
    """A file that cannot be read is listed under ``unreadable``, and does not keep the rest from being described."""
    kind, unreadable = _kind_of_folder(folder), dict[str, str]()
    facts: Facts = {"kind": kind}
    if summary := {_SYSTEM: _system, _WORK: _work, _DATA: _data}.get(kind):
        try:
            facts |= summary(folder)
        except InputError as error:
            unreadable["."] = str(error)
    for name in _SYSTEM_FILES if kind == _SYSTEM else _stored_files(folder):
        try:
            if (folder / name).is_file():
                facts[name] = file_facts(folder / name, arrays=arrays)
        except InputError as error:
            unreadable[name] = str(error)
    unfinished = sorted(path.stem for path in (folder / STATE).glob("*.work"))
    rest = {"holds": dict(_listing(folder)), "unfinished stages": unfinished, "unreadable": unreadable}
    return facts | {name: value for name, value in rest.items() if value}


def _kind_of_folder(folder: Path) -> str:
    return next((kind for pattern, kind in _MARKS.items() if next(folder.glob(pattern), None)), "folder")


def _stored_files(folder: Path) -> list[str]:
    """The bundles and JSON files to describe with their folder, its main one first. An index speaks for its parts."""
    found = []
    for suffix in (".npz", ".json"):
        names = sorted(path.name for path in folder.glob(f"[!.]*{suffix}") if not _PART_NUMBER.search(path.name))
        if len(names) <= _MOST_ALIKE:
            found += [name for name in names if name != "features.json"]
    order = {name: number for number, name in enumerate(_MARKS)}
    return sorted(found, key=lambda name: order.get(name, len(order)))


def _system(folder: Path) -> Facts:
    parts = Parts.load(folder)
    settings, record = parts.settings, parts.settings.record
    facts: Facts = {
        "name": parts.name,
        "front end": Inline(parts.front_end.settings),
        "projection": parts.projection and f"to {len(parts.projection.matrix)} dimensions",
        "adapts by fMLLR": parts.adaptation is not None,
        "boundary model": parts.boundaries is not None,
        "can transcribe": parts.graph is not None,
    }
    if parts.graph:
        facts |= {"search": Inline(vars(parts.decode)), "weights": Inline(vars(settings.weights))}
        facts["decision"] = "minimum Bayes risk" if settings.mbr else "best path"
    if settings.combination:
        facts["rescoring"] = Inline(vars(settings.combination))
        facts["components"] = {
            name: Inline(offsets=model.context.offsets, states=model.state_count)
            for name, model in parts.components.items()
        }
    if second := settings.sentences:
        scorer = second.lm.model if second.lm else "the user's own program"
        facts["sentence scores"] = Inline(by=scorer, weight=second.weight, ngram_weight=second.ngram_weight)
    if "dev_errors" in record and "dev_words" in record:
        facts["errors on dev"] = f"{record['dev_errors']} in {record['dev_words']} words"
    return facts


def _work(folder: Path) -> Facts:
    if not (folder / RESULTS_FILE).is_file():
        return {}
    rates: dict[str, Inline] = defaultdict(Inline)
    for each in read_results(folder):
        rates[each.system][each.set] = round(each.wer, 2) if each.words else None
    return {f"results, % {measure_of(folder)}": dict(rates)}


def _data(folder: Path) -> Facts:
    facts: Facts = {}
    if (folder / "wav.scp").is_file():
        data = DataDir.load(folder, error=lambda _: None, warning=lambda _: None)  # finding faults is validate's job
        listed = sum(1 for _ in read_lines(folder / "wav.scp"))
        facts |= {"utterances": len(data.utterances), "speakers": len(data.speakers), "recordings": listed}
    if (folder / "features.json").is_file() or (folder / "feats.scp").is_file():
        features = FeatureSet.open(folder)
        facts = {"utterances": len(features.ids), "speakers": len(features.by_speaker())} | facts
        facts |= {"with features": len(features.ids), "frames": sum(features.frame_counts.values())}
        facts |= {"hours": round(features.hours, 3), "features": Inline(features.settings)}
    if (folder / "text").is_file():
        words = [line.split()[1:] for _, line in read_lines(folder / "text")]
        distinct = {word for each in words for word in each}
        facts |= {"transcripts": len(words), "words": sum(map(len, words)), "distinct words": len(distinct)}
    return facts


def _listing(folder: Path) -> Iterator[tuple[str, str]]:
    """Each subfolder, then each file or group of like files, with what it is and its size."""
    entries = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    folders, files = [path for path in entries if path.is_dir()], [path for path in entries if path.is_file()]
    for path in folders[:_MOST_FOLDERS]:
        yield f"{path.name}/", f"{_kind_of_folder(path)}, {size_text(_size(path))}"
    if rest := folders[_MOST_FOLDERS:]:
        yield ".../", f"{counted(len(rest), 'more folder')}, {size_text(sum(map(_size, rest)))}"
    by_suffix: dict[str, dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for path in files:
        by_suffix[path.suffix][_PART_NUMBER.sub("N", path.name)].append(path)
    groups: dict[str, list[Path]] = {}
    for suffix, named in by_suffix.items():
        is_crowd = suffix and len(named) > _MOST_ALIKE
        groups |= {f"*{suffix}": [path for paths in named.values() for path in paths]} if is_crowd else named
    for name, paths in sorted(groups.items()):
        try:
            kind = kind_of_file(paths[0])
        except InputError, OSError:
            kind = "unreadable"
        count = f"{len(paths):,} files, " if len(paths) > 1 else ""
        yield name if count else paths[0].name, f"{kind}, {count}{size_text(sum(map(_size, paths)))}"


def _size(path: Path) -> int:
    """The bytes of a file, or of all in a folder. Links inside it are not followed."""
    if not path.is_dir():
        return path.stat().st_size
    total = 0
    for folder, _, names in os.walk(path):
        for name in names:
            try:
                total += os.lstat(os.path.join(folder, name)).st_size
            except OSError:  # a running stage has just removed it
                continue
    return total
