"""The stages that make a language model's folder, and the texts that they read."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from itertools import chain
from pathlib import Path

from bayesctx.corpus.datadir import read_transcripts
from bayesctx.errors import InputError
from bayesctx.formats.arpa import is_marker
from bayesctx.formats.text import read_lines
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.lm.estimate import LmOptions, estimate
from bayesctx.lm.ngram import NgramModel

log = logging.getLogger(__name__)

ARPA_FILE = "lm.arpa.gz"
_LINES_TO_SUSPECT_IDS = 5


def prepare_lm(arpa: Path, out: Path) -> None:
    """Compile an ARPA file to ``out/lm.npz``."""

    def build(stage: Stage) -> None:
        _save(NgramModel.read(arpa), stage.out)

    run_stage("lm", out, inputs=[arpa], options={"source": "arpa"}, build=build, revision=2)


def train_lm(
    texts: Sequence[Path], out: Path, options: LmOptions, vocabulary: Path | None = None, *, restrict: bool = False
) -> None:
    """Estimate a model from text files or data directories, and write ``out/lm.npz`` and ``out/lm.arpa.gz``."""
    files = [_text_file(text) for text in texts]

    def build(stage: Stage) -> None:
        sentences = chain.from_iterable(map(read_sentences, texts))
        model = estimate(sentences, options, read_vocabulary(vocabulary) if vocabulary else (), restrict=restrict)
        model.write_arpa(stage.out / ARPA_FILE)
        _save(model, stage.out)

    settings = asdict(options) | {"restrict": restrict, "has_ids": [_has_ids(text) for text in texts]}
    run_stage("lm", out, inputs=[*files, vocabulary] if vocabulary else files, options=settings, build=build)


def read_sentences(source: Path) -> Iterator[Sequence[str]]:
    """The lines of a text file, or a data directory's transcripts (given as the folder or as its ``text``)."""
    path = _text_file(source)
    lines = (line.split() for _, line in read_lines(path))
    has_words, looks_like_ids, first_words = False, not _has_ids(source), set()
    for words in read_transcripts(path).values() if _has_ids(source) else lines:
        has_words = has_words or not all(map(is_marker, words))
        if looks_like_ids:
            looks_like_ids = words[0] not in first_words and any(map(str.isdigit, words[0]))
            first_words.add(words[0])
        yield words
    if not has_words:
        raise InputError("this text has no words", path, remedy="Give a file with one sentence a line.")
    if looks_like_ids and len(first_words) >= _LINES_TO_SUSPECT_IDS:
        log.warning(f"{path}: each line seems to start with an id, which counts as a word. Give its data directory.")


def read_vocabulary(path: Path) -> list[str]:
    """The first field of each line of a word list or lexicon, less CMUdict's comments and variant numbers."""
    words = [re.sub(r"(?<=.)\(\d+\)$", "", line.split()[0]) for _, line in read_lines(path) if line[:3] != ";;;"]
    if not words:
        raise InputError("this vocabulary has no words", path, remedy="Give a word list or a lexicon.")
    return words


def _has_ids(source: Path) -> bool:
    return source.is_dir() or (
        source.name == "text" and any(source.with_name(n).exists() for n in ("wav.scp", "utt2spk"))
    )


def _text_file(source: Path) -> Path:
    if source.is_dir() and not (source / "text").is_file():
        raise InputError("this folder has no file named 'text'", source, remedy="Give a data directory or a text file.")
    return source / "text" if source.is_dir() else source


def _save(model: NgramModel, folder: Path) -> None:
    model.save(folder)
    log.info(f"lm: {len(model.words):,} words, {model.size:,} n-grams, order {model.order}.")
