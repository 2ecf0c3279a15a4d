"""AN4 (Carnegie Mellon University): spelt names, numbers and commands, in SphinxTrain's layout.

The audio may be WAV, SPHERE, or raw in either byte order. The corpus's lexicon and language model are written too, as
``lexicon.txt`` and ``lm.arpa``.
"""

import io
import re
from pathlib import Path

import numpy as np
import soundfile

from bayesctx.corpus.datadir import Utterance, update_bytes
from bayesctx.corpus.folders import audio_by_stem, child, files_under, folders_under, not_found
from bayesctx.corpus.prepared import CorpusOptions, Part, write_parts
from bayesctx.corpus.subsets import hold_out
from bayesctx.errors import InputError
from bayesctx.formats.text import read_bytes, read_lines

_SOURCE = "https://github.com/cmusphinx/an4"
_RATE = 16000
_LINE = re.compile(r"(.*)\((\w+-(\w+)-\w+)\)")


def prepare_an4(corpus: Path, out: Path, options: CorpusOptions) -> None:
    """Write train, dev (held-out training speakers) and test, with the corpus's lexicon.txt and lm.arpa."""
    root = next((folder for folder in folders_under(corpus, 2) if child(folder, "etc/an4_train.transcription")), None)
    if root is None or not (sounds := child(root, "wav")):
        raise not_found(corpus, "AN4", "etc/an4_train.transcription beside wav/", _SOURCE)
    audio = audio_by_stem(files_under(sounds))
    train, test = (_read_set(root, name, audio, out) for name in ("train", "test"))
    write_parts(hold_out(train, ["dev"], options) | {"test": test}, out)
    for target, names in {"lexicon.txt": ["an4.dic"], "lm.arpa": ["an4.lm", "an4.ug.lm"]}.items():
        if source := next(filter(None, (child(root, f"etc/{name}") for name in names)), None):
            update_bytes(out / target, read_bytes(source))


def _read_set(root: Path, name: str, audio: dict[str, Path], out: Path) -> Part:
    if not (path := child(root, f"etc/an4_{name}.transcription")):
        raise not_found(root, "all of AN4", f"etc/an4_{name}.transcription", _SOURCE)
    utterances = []
    for number, line in read_lines(path):
        if not (found := _LINE.fullmatch(line)):
            raise InputError("this line is not 'WORDS (an1-SPEAKER-b)'", path, number, "Unpack the corpus again.")
        key, speaker = found[2].lower(), found[3].lower()
        if not (sound := audio.get(key)):
            raise InputError(f"there is no audio for {key} under wav/", path, number, "Unpack the corpus again.")
        if sound.suffix.lower() == ".raw":
            sound = _as_wav(sound, out.absolute() / "audio" / f"{key}.wav")
        words = tuple(word for word in found[1].split() if word not in ("<s>", "</s>", "<sil>"))
        utterances.append(Utterance(f"{speaker}-{key}", speaker, words, str(sound)))
    return Part(utterances, {"gender": {each.speaker: each.speaker[0] for each in utterances}})


def _as_wav(raw: Path, target: Path) -> Path:
    """The two raw editions differ only in byte order; speech read in the wrong one is loud noise."""
    content = raw.read_bytes()
    readings = (np.frombuffer(content, order, len(content) // 2).astype(np.int32) for order in ("<i2", ">i2"))
    samples = min(readings, key=lambda reading: np.abs(np.diff(reading)).sum())
    wav = io.BytesIO()
    soundfile.write(wav, samples.astype(np.int16), _RATE, format="WAV")
    update_bytes(target, wav.getvalue())
    return target
