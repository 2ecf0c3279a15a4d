"""Two accents of read English: LibriSpeech as native, and speechocean762 as Mandarin-accented.

``spk2accent`` says ``native`` or ``mandarin``.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from bayesctx.corpus.folders import child, not_found
from bayesctx.corpus.prepared import CorpusOptions, Part
from bayesctx.corpus.published.librispeech import read_librispeech
from bayesctx.corpus.published.speechocean762 import read_speechocean762
from bayesctx.corpus.subsets import join


def read_accents(corpus: Path, names: Mapping[str, str | None], options: CorpusOptions) -> dict[str, Part]:
    """Each set of both corpora, joined, with spk2accent and spk2gender. `names` chooses LibriSpeech's folders."""
    native, mandarin = child(corpus, "librispeech"), child(corpus, "speechocean762")
    if not native or not mandarin:
        looked_for = "LibriSpeech/ beside speechocean762/ (links will do)"
        raise not_found(corpus, "a pair of corpora", looked_for, "https://www.openslr.org/12 and /101")
    corpora = {"native": read_librispeech(native, names), "mandarin": read_speechocean762(mandarin, options)}
    return {
        name: join([_labelled(parts[name], accent) for accent, parts in corpora.items()]) for name in corpora["native"]
    }


def _labelled(part: Part, accent: str) -> Part:
    """Both corpora number their speakers, so ids start with the accent."""
    utterances = [
        replace(each, id=f"{accent}-{each.id}", speaker=f"{accent}-{each.speaker}") for each in part.utterances
    ]
    genders = {f"{accent}-{speaker}": value for speaker, value in part.speaker_tables.get("gender", {}).items()}
    return Part(utterances, {"gender": genders, "accent": {each.speaker: accent for each in utterances}})
