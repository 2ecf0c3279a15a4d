"""speechocean762 (Zhang and others, 2021): English read by Mandarin speakers, shipped as Kaldi data directories."""

from pathlib import Path

from bayesctx.corpus.datadir import DataDir
from bayesctx.corpus.folders import child, folders_under, not_found
from bayesctx.corpus.prepared import CorpusOptions, Part
from bayesctx.corpus.subsets import hold_out

_SOURCE = "https://www.openslr.org/101"


def read_speechocean762(corpus: Path, options: CorpusOptions) -> dict[str, Part]:
    """The train, dev and test sets; as published there is no dev, so training speakers are held out."""
    needed = ("WAVE", "train/wav.scp", "test/wav.scp")
    root = next((folder for folder in folders_under(corpus, 1) if all(child(folder, name) for name in needed)), None)
    if root is None:
        raise not_found(corpus, "speechocean762", ", ".join(needed), _SOURCE)
    parts = {}
    for name in ("train", "dev", "test"):
        if folder := child(root, name):
            part = Part.of(DataDir.load(folder))
            ages = part.speaker_tables.get("age", {})
            young = {speaker for speaker, age in ages.items() if age.isdecimal() and int(age) < options.min_age}
            parts[name] = part.only(each.id for each in part.utterances if each.speaker not in young)
    return parts | hold_out(parts["train"], [] if "dev" in parts else ["dev"], options)
