"""The demo corpus: Asterisk's telephone prompts (Allison Smith, CC BY-SA 3.0; one speaker, 8 kHz).

They are fetched with ``apt-get download``, which needs no root, or else from the publisher; that fallback has been
tested only against a mock. Either download is checked against a SHA-256 digest. Offline, unpack
``asterisk-core-sounds-en-wav-1.6.1.tar.gz`` into the corpus folder. Tones are left out, and so are the prompts whose
text does not say how a number or symbol was read.
"""

import gzip
import logging
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from bayesctx.corpus.datadir import Utterance, update_bytes, update_file
from bayesctx.corpus.prepared import CorpusOptions, Part, write_parts
from bayesctx.corpus.published.download import debian_files, web_archive_files
from bayesctx.corpus.subsets import hold_out
from bayesctx.errors import BayesctxError, InputError
from bayesctx.formats.text import read_lines
from bayesctx.lang.spelling import normalise

log = logging.getLogger(__name__)

_ARCHIVE = "https://downloads.asterisk.org/pub/telephony/sounds/releases/asterisk-core-sounds-{}-wav-1.6.1.tar.gz"
_ARCHIVE_SHA256 = {
    "en": "07ad543764567ea235d3a96dcd15ecce4521855efc295de6f5443299c331ec0b",
    "es": "4486234639392254da452f03d835e89c37416367b11cc8c76bc8492151ac4ebe",
}
_DIGITS = {
    "en": "zero one two three four five six seven eight nine".split(),
    "es": "cero uno dos tres cuatro cinco seis siete ocho nueve".split(),
}
_SPEAKER = "allison"
_VOICE_FOLDER = re.compile(r"^(\./)?(usr/share/asterisk/sounds/[^/]+/)?")
_PROMPT_NAME = re.compile(r"([\w-]+/)*\w[\w.-]*")
_NOTE = re.compile(r"\[.*?\]|\(.*?\)|<.*?>")
_LONE_DIGIT = re.compile(r"(?<!\w)(?<!\d[.,])\d(?!\w|[.,]\d)", re.ASCII)
_UNCLEAR = re.compile(r"[\d#*@$%&/=+]|\w\.\w\w")  # the text does not say how these were read


class _Prompt(NamedTuple):
    id: str
    audio: Path
    text: str


def prepare_demo(cache: Path, out: Path, language: str, options: CorpusOptions) -> None:
    """English becomes train, dev and test; Spanish becomes a plain folder of audio and .txt files, as a user has."""
    prompts = list(_read_prompts(fetch_prompts(cache, language), language))
    if language == "en":
        utterances = [
            Utterance(key, _SPEAKER, normalise(text.replace("-", " ")), str(audio)) for key, audio, text in prompts
        ]
        whole = Part(utterances, {"gender": {_SPEAKER: "f"}}, {key: text for key, _, text in prompts})
        write_parts(hold_out(whole, ["dev", "test"], options), out)
        return
    for key, audio, text in prompts:
        update_bytes(out / f"{key}.wav", audio.read_bytes())
        update_file(out / f"{key}.txt", [text])
    log.info("%s: %d recordings with transcripts", out, len(prompts))


def fetch_prompts(cache: Path, language: str) -> Path:
    """The list of prompts, with their audio beside it as in the publisher's archive; downloaded only once."""
    script = cache.absolute() / f"core-sounds-{language}.txt"  # there if the user unpacked the archive
    if not script.is_file():
        script = script.parent / language / script.name
    if script.is_file():
        return script
    package, url = f"asterisk-core-sounds-{language}", _ARCHIVE.format(language)
    log.info("Downloading %s (about 20 MB) into %s.", package, script.parent)
    try:
        files = debian_files([package, f"{package}-wav"])
    except BayesctxError as apt_error:
        log.info("%s; trying %s.", apt_error, url)
        try:
            files = web_archive_files(url, _ARCHIVE_SHA256[language])
        except BayesctxError as error:
            remedy = f"Unpack {url} into this folder, and run again."
            raise InputError(f"the demo's audio could not be downloaded: {error}", cache, remedy=remedy) from None
    texts = [content for name, content in files.items() if name.removesuffix(".gz").endswith(script.name)]
    if not texts:
        raise InputError(f"the download lacks {script.name}", cache, remedy=f"Unpack {url} into this folder.")
    for name, content in files.items():
        if name.endswith(".wav") and _PROMPT_NAME.fullmatch(relative := _VOICE_FOLDER.sub("", name)):
            update_bytes(script.parent / relative, content)
    update_bytes(script, gzip.decompress(texts[0]) if texts[0][:2] == b"\x1f\x8b" else texts[0])  # last: marks the end
    return script


def _read_prompts(script: Path, language: str) -> Iterator[_Prompt]:
    """The prompts whose words are certain; tones and silences have none."""
    rows = [line.partition(":") for _, line in read_lines(script, "latin-1") if not line.startswith(";")]
    counts = Counter(name for name, _, _ in rows)
    for name, _, text in rows:
        text = " ".join(_LONE_DIGIT.sub(lambda digit: _DIGITS[language][int(digit[0])], _NOTE.sub("", text)).split())
        audio = script.parent / f"{name}.wav"
        if counts[name] == 1 and normalise(text) and not _UNCLEAR.search(text) and audio.is_file():
            yield _Prompt(name.replace("/", "_"), audio, text)
