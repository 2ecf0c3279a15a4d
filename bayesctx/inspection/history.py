"""What a file or folder was made from, by the records that stages leave (jobs/provenance.py)."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bayesctx.inspection.facts import Facts, Inline, shown
from bayesctx.jobs.files import STATE, digests_in, read_record
from bayesctx.jobs.provenance import Provenance, Source, StageRecord

_NAMED_FILES = 5  # of one folder; more are only counted
_MOST_FOLDERS = 12  # with more, those that no stage wrote are given as one


def history_of(path: Path, work: Path | None) -> Facts:
    """Each stage that wrote the resolved `path`, or wrote in it. Files in the folder `work` are checked for changes."""
    folder = path if path.is_dir() else path.parent
    provenance = Provenance(work or folder)
    outputs = {each.stem: digests_in(read_record(each), "outputs") for each in sorted((folder / STATE).glob("*.json"))}
    # A folder's files may have come from a stage further up, and its own stages may have written only in subfolders.
    files = [*(folder / name for names in outputs.values() for name in list(names)[:1]), *sorted(folder.iterdir())]
    records = (record for file in (files if path == folder else [path]) for record in provenance.writers(file))
    facts = {f"made by {record.stage}": _run(record, path, provenance) for record in dict.fromkeys(records)}
    stages = [stage for stage, names in outputs.items() if names and (path == folder or path.name in names)]
    if stages and not facts:  # the first release kept only the list of each stage's outputs
        return {"made by": f"{', '.join(stages)}, which left no record of its inputs"}
    return facts


def _run(record: StageRecord, path: Path, provenance: Provenance) -> Facts:
    facts: Facts = {} if record.folder in (path, path.parent) else {"for": shown(record.folder)}
    own = (Source(*each) for each in record.outputs.items() if each[0].is_relative_to(path))
    if edited := [each.path.name for each in own if provenance.current(each.path) not in (each, None)]:
        facts["changed since"] = edited
    if changed := provenance.changed_source(record):
        facts["out of date"] = f"{shown(changed)} has changed"
    facts |= {"from": dict(_inputs(record, provenance)), "options": dict(_tables(record.options))}
    earlier: dict[str, list[str]] = defaultdict(list)
    for each in list(provenance.ancestors(record))[1:]:
        earlier[each.stage].append(shown(each.folder))
    return {name: value for name, value in (facts | {"earlier stages": dict(earlier)}).items() if value}


def _inputs(record: StageRecord, provenance: Provenance) -> Iterator[tuple[str, str]]:
    """Each folder that it read, with the files and the stages that made them."""
    folders: dict[Path, dict[str | None, list[Source]]] = defaultdict(lambda: defaultdict(list))
    for source in dict.fromkeys(record.inputs):
        maker = provenance.maker(source)
        folders[source.path.parent][maker.stage if maker else None].append(source)
    corpus = [folder for folder, made in folders.items() if list(made) == [None] and folder != record.folder]
    if len(corpus) > _MOST_FOLDERS:
        files = sum(len(folders.pop(folder)[None]) for folder in corpus)
        yield shown(Path(os.path.commonpath(corpus))), f"{files:,} files in {len(corpus):,} folders"
    for folder, made in folders.items():
        parts = [_names(sources) + (f" (by {stage})" if stage else "") for stage, sources in made.items()]
        gone = sum(not each.path.exists() for sources in made.values() for each in sources)
        yield shown(folder), "; ".join(parts + [f"{gone:,} no longer there"] * bool(gone))


def _names(sources: Sequence[Source]) -> str:
    if len(sources) > _NAMED_FILES:
        return f"{sources[0].path.name} and {len(sources) - 1:,} other files"
    return ", ".join(each.path.name for each in sources)


def _tables(options: dict[str, Any], name: str = "") -> Iterator[tuple[str, Any]]:
    """Nested options, with a line for each table."""
    plain = {key: value for key, value in options.items() if not isinstance(value, dict)}
    if not name:
        yield from plain.items()
    elif plain:
        yield name, Inline(plain)
    for key in (key for key in options if key not in plain):
        yield from _tables(options[key], f"{name}.{key}" if name else key)
