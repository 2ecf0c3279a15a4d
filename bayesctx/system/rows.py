"""Whether a row of the results still describes the files in its work folder."""

from dataclasses import replace

from bayesctx.corpus.datadir import read_transcripts
from bayesctx.evaluate.results import hypothesis_files, reference_of, system_names
from bayesctx.jobs.fingerprint import plain
from bayesctx.jobs.provenance import Provenance
from bayesctx.rescore.settings import SETTINGS_FILE, Settings


def stale_rows(provenance: Provenance) -> dict[str, str]:
    """Each stale row of a work folder, with the reason."""
    return {name: reason for name in system_names(provenance.work) if (reason := why_stale(provenance, name))}


def why_stale(provenance: Provenance, name: str) -> str | None:
    """What has changed since the row ``systems/name`` was evaluated, if anything.

    Hypotheses that no stage is known to have written, such as another tool's, are stale only if they are of other data.
    """
    work = provenance.work
    settings_path = work / "systems" / name / SETTINGS_FILE
    for set_name, hyp in hypothesis_files(work, name).items():
        source = provenance.current(work / hyp)
        if not (record := provenance.maker(source)):
            if source and provenance.writers(source.path):
                return f"{hyp} has changed"
            references = read_transcripts(reference_of(work, hyp, set_name))
            if references and references.keys().isdisjoint(read_transcripts(work / hyp)):
                return f"{hyp} has no utterance of data/{set_name}"
            continue
        if "settings" in record.options and settings_path.is_file():
            if record.options["settings"] != plain(replace(Settings.load(settings_path), record={}).as_json()):
                return f"systems/{name}/{SETTINGS_FILE} has changed"
        for each in (record, provenance.maker(provenance.current(settings_path))):
            if each and (changed := provenance.changed_source(each)):
                return f"{provenance.shown(changed)} has changed"
    return None
