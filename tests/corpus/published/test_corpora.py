import gzip
import hashlib
import io
import os
import shutil
import subprocess
import sys
import tarfile
import urllib.error
from pathlib import Path

import numpy as np
import pytest
import soundfile
from layouts import an4_speech, noise_speech, write_timit, write_wsj

from bayesctx.corpus import folders
from bayesctx.corpus.datadir import DataDir, read_transcripts
from bayesctx.corpus.published import demo, timit
from bayesctx.corpus.published.librispeech import read_split
from bayesctx.corpus.published.wsj import normalise_transcript
from bayesctx.errors import InputError
from bayesctx.lang.lexicon import Entry, spoken_punctuation

SETS = ("train", "dev", "test")


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


@pytest.fixture
def prepare(cli, tmp_path):
    def run(name, corpus, *options):
        before = sorted(corpus.rglob("*"))
        status, _, run.messages = cli("prepare-corpus", name, corpus, tmp_path / "out", *options)
        assert status == 0, run.messages
        assert name == "demo" or sorted(corpus.rglob("*")) == before
        return [DataDir.load(tmp_path / "out" / part) for part in SETS]

    return run


def sizes(sets):
    return [len(data.utterances) for data in sets]


@pytest.mark.parametrize("name", ["wsj", "timit", "an4", "librispeech", "speechocean762", "accents", "custom"])
@pytest.mark.parametrize("folder", ["absent", "wrong"])
def test_a_wrong_folder_says_what_was_looked_for(cli, tmp_path, name, folder):
    put(tmp_path, {"wrong/notes.txt": ""})
    status, _, err = cli("prepare-corpus", name, tmp_path / folder, tmp_path / "out")
    assert status == 1 and folder in err and not (tmp_path / "out").exists()
    assert "a.wav" in err if name == "custom" else "looked for" in err and "Get it from" in err


def test_the_corpus_is_never_the_output(cli, tmp_path):
    assert "inside the corpus" in cli("prepare-corpus", "custom", tmp_path, tmp_path / "out")[2]
    assert "replace the corpus" in cli("prepare-corpus", "custom", tmp_path / "train", tmp_path)[2]
    assert "does not apply" in cli("prepare-corpus", "an4", tmp_path, "out", "--train", "x")[2]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"I\. isn\'t \%PERCENT \.POINT \-\-DASH \,COMMA \.PERIOD", "I. ISN'T PERCENT POINT -DASH ,COMMA .PERIOD"),
        ("[<door] a [door>] [ring/] b [/ring] ~ ~~ . [cough]", "A B <NOISE>"),
        (r"<the> *nuclear* s:o !very \:COLON \!EXCLAMATION-POINT", "THE NUCLEAR SO VERY :COLON !EXCLAMATION-POINT"),
        (r"`em Corp; \(IN-PARENTHESIS pro(gram)-", "'EM CORP. (IN-PARENTHESES PRO(GRAM)-"),
        (
            "compaign reseachers approaches- share-holders *uh*-huh",
            "CAMPAIGN RESEARCHERS APPROACHES SHAREHOLDERS UH-HUH",
        ),
    ],
)
def test_wsj_transcript_rules(text, expected):
    assert normalise_transcript(text) == tuple(expected.split())


@pytest.mark.parametrize("layout", [{}, {"merged": True}, {"upper": True}, {"separator": "_"}])
def test_wsj_layouts(prepare, tmp_path, layout):
    write_wsj(tmp_path / "wsj0" / "csr_1", noise_speech(), **layout)
    train, dev, test = sets = prepare("wsj", tmp_path / "wsj0")
    assert sizes(sets) == [18, 6, 6] and "no audio" not in prepare.messages
    assert train.utterances["010c0202"].words == test.utterances["611c0202"].words == ("STOP", "B.", "EIGHT")
    assert dev.speaker_table("gender") == {"510": "f", "511": "m"}
    model = (tmp_path / "out" / "lm.arpa").read_text()
    assert model.startswith("\\data\\\nngram 1=7") and "\\3-grams:" in model


def test_wsj0_alone(prepare, cli, tmp_path):
    corpus = write_wsj(tmp_path / "wsj", noise_speech(12))
    for disc in corpus.glob("13-*"):
        shutil.rmtree(disc)
    next(corpus.rglob("010c0201.wv1")).unlink()
    assert "--train si84" in cli("prepare-corpus", "wsj", corpus, tmp_path / "out")[2]
    train, dev, _ = prepare("wsj", corpus, "--train", "si84")
    assert sum(sizes([train, dev])) == 17 and not train.speakers.keys() & dev.speakers.keys()
    assert "no audio (disc 11-1.1)" in prepare.messages
    assert "\\2-grams:" in (tmp_path / "out" / "lm.arpa").read_text()


@pytest.mark.parametrize(
    ("written", "said"),
    [
        (r"\)CLOSE_PAREN", "close paren"),
        (r"\.PERCENT", "percent"),
        (r"\(PARENTHETICALLY", "parenthetically"),
        (r"\)END\-OF\-PAREN", "end of paren"),
        (r"\"OPEN_QUOTE", "open quote"),
    ],
)
def test_wsj_spoken_punctuation_is_pronounced(written, said):
    entries = [Entry(word.upper(), (word,)) for word in said.split()]
    lexicon = {entry.word: entry.phones for entry in [*entries, *spoken_punctuation(entries)]}
    assert [phone for word in normalise_transcript(written) for phone in lexicon[word]] == said.split()


def test_wsj_in_two_folders(prepare, cli, tmp_path):
    first, second = write_wsj(tmp_path / "first", noise_speech()), tmp_path / "the second"
    second.mkdir()
    for disc in first.glob("13-*"):
        disc.rename(second / disc.name)
    assert "repeat the recipe's --corpus" in cli("prepare-corpus", "wsj", first, tmp_path / "out")[2]
    assert sizes(prepare("wsj", first, "--also", second)) == [18, 6, 6]


def test_wsj_5k_sets_go_together(prepare, tmp_path):
    corpus = write_wsj(tmp_path / "wsj", noise_speech())
    assert sizes(prepare("wsj", corpus, "--test", "eval92_5k")) == [18, 5, 5] and "vocabularies" not in prepare.messages
    assert "\\3-grams:" not in (tmp_path / "out" / "lm.arpa").read_text()
    assert sizes(prepare("wsj", corpus, "--test", "eval92_5k", "--dev", "dev93")) == [18, 6, 5]
    assert "dev93 and eval92_5k have different vocabularies" in prepare.messages


@pytest.mark.parametrize(("name", "write"), [("wsj", write_wsj), ("timit", write_timit)])
def test_a_corpus_among_many_is_found_or_the_search_says_that_it_gave_up(
    prepare, cli, tmp_path, monkeypatch, name, write
):
    monkeypatch.setattr(folders, "_MAX_FOLDERS_SEARCHED", 60)
    corpora = put(tmp_path / "corpora", {f"corpus{n}/a/b/notes": "" for n in range(120)})
    write(corpora / "unnamed/copy", noise_speech())
    status, _, said = cli("prepare-corpus", name, corpora, tmp_path / "out")
    assert status == 1 and "the search gave up after 60 folders" in said
    (corpora / "unnamed").rename(corpora / name.upper())
    assert sizes(prepare(name, corpora)) == [18, 6, 6]


@pytest.mark.parametrize("upper", [True, False])
def test_timit(prepare, cli, tmp_path, upper):
    corpus = write_timit(tmp_path / "ldc", noise_speech(), upper=upper)
    sets = prepare("timit", corpus)
    assert sizes(sets) == [18, 6, 6]
    assert sets[2].utterances["felc0_si1"].words == tuple("sil vcl g ow vcl b iy sil".split())
    assert read_transcripts(tmp_path / "out/words/test")["felc0_si1"] == ("go", "b")
    assert sets[2].speaker_table("accent")["felc0"] == "new-england"
    for folder in (tmp_path / "out", tmp_path / "out/words"):
        assert cli("validate", folder, "--lexicon", folder / "lexicon.txt")[1].count("missing") == 0
    next(corpus.rglob("S[XI]*.PHN" if upper else "s[xi]*.phn")).write_text("0 5 zz\n")
    assert ":1: 'zz' is not a TIMIT phone" in cli("prepare-corpus", "timit", corpus, tmp_path / "out")[2]


def test_timit_tables_have_their_published_sizes():
    assert len(timit.TO_48.keys() - {"sil", "cl", "vcl"}) == 61
    assert (len(set(timit.TO_48.values()) - {""}), len(set(timit.TO_39.values()))) == (48, 39)
    assert (len(set(timit.DEV_SPEAKERS)), len(set(timit.CORE_SPEAKERS))) == (50, 24)


@pytest.mark.parametrize("order", ["<i2", ">i2"])
def test_an4_raw_editions(prepare, tmp_path, order):
    samples = (1000 * np.sin(np.arange(800) / 9)).astype(order)
    files = {f"an4/wav/x/f{n}/an1-f{n}-b.raw": samples.tobytes() for n in range(7)}
    files["an4/etc/an4_train.transcription"] = "".join(f"<s> GO </s> (an1-f{n}-b)\n" for n in range(6))
    files |= {"an4/etc/an4_test.transcription": "NO (an1-f6-b)\n", "an4/etc/an4.dic": "GO G OW\n"}
    sets = prepare("an4", put(tmp_path / "corpus", files))
    assert sizes(sets) == [5, 1, 1] and {each.words for each in sets[0].utterances.values()} == {("GO",)}
    assert np.array_equal(soundfile.read(sets[2].utterances["f6-an1-f6-b"].audio, dtype="int16")[0], samples)
    assert (tmp_path / "out/lexicon.txt").read_text() == "GO G OW\n"


def test_librispeech_speechocean762_and_accents(prepare, tmp_path):
    files = {"LibriSpeech/SPEAKERS.TXT": ";ID |SEX\n0 | F | x\n1 | M | x\n"}
    for n, name in enumerate(["train-clean-100", "train-other-500", "dev-clean", "test-clean"]):
        home = f"LibriSpeech/{name}/{n}/7/{n}-7"
        files |= {f"{home}.trans.txt": f"{n}-7-0 HELLO\n", f"{home}-0.flac": ""}
    for name, speakers in {"train": range(7), "test": [7]}.items():
        tables = {"wav.scp": "{0}0\tWAVE/{0}.WAV\n", "text": "{0}0\tHI\n", "utt2spk": "{0}0 {0}\n"}
        tables |= {"spk2gender": "{0} m\n", "spk2age": "{0} 1{1}\n"}
        for table, line in tables.items():
            files[f"speechocean762/{name}/{table}"] = "".join(line.format(n, 0 if n == 6 else 9) for n in speakers)
    corpus = put(tmp_path / "corpus", files | {f"speechocean762/WAVE/{n}.WAV": "" for n in range(8)})
    train = prepare("librispeech", corpus, "--train", "train-clean-100,train-other-500")[0]
    assert train.speaker_table("gender") == {"0": "f", "1": "m"}
    assert sizes(prepare("speechocean762", corpus)) == [5, 1, 1]
    sets = prepare("accents", corpus)
    assert sizes(sets) == [6, 2, 2] and sets[0].speaker_table("gender")["native-0"] == "f"
    assert sets[2].speaker_table("accent") == {"mandarin-7": "mandarin", "native-3": "native"}


def test_the_14_hour_split_is_found_in_the_published_folders(shared, prepare, tmp_path):
    source, corpus = shared / "data/librispeech", tmp_path / "corpus/LibriSpeech"
    rows = [line.split("|") for line in (source / "SPEAKERS.TXT").read_text().splitlines() if line[0] != ";"]
    homes = {row[0].strip(): row[2].strip() for row in rows}
    put(corpus, {"SPEAKERS.TXT": "", "dev-clean/1/2/1-2.trans.txt": "1-2-0000 NO\n", "dev-clean/1/2/1-2-0000.flac": ""})
    for speaker in source.glob("*/*/"):
        (corpus / homes[speaker.name]).mkdir(exist_ok=True)
        (corpus / homes[speaker.name] / speaker.name).symlink_to(speaker)
    for name, data in zip(
        ("train", "dev", "test"), prepare("librispeech", corpus.parent, "--split", "14-hour"), strict=True
    ):
        assert set(data.utterances) == {path.stem for path in source.glob(f"{name}/*/*/*") if path.suffix != ".txt"}


def test_a_split_names_what_the_corpus_lacks(tmp_path):
    with pytest.raises(InputError, match=r"(?s)needs .*19-198-0000.*Unpack dev-clean, dev-other"):
        read_split(put(tmp_path, {"SPEAKERS.TXT": ""}), "14-hour")


def test_custom_folder_is_split_by_speaker(prepare, tmp_path):
    files = {f"Ana {n}/{name}": "¡Hola, Mundo!" for n in range(6) for name in ("a 2.WAV", "a 2.txt", "é.flac", "é.lab")}
    sets = prepare("custom", put(tmp_path / "my data", files | {"Ana 0/bare.wav": "", "Ana 0/._a.wav": ""}))
    assert [len(data.speakers) for data in sets] == [4, 1, 1] and "1 recordings have no transcript" in prepare.messages
    everything = {key: each for data in sets for key, each in data.utterances.items()}
    assert len(everything) == 12 and everything["Ana_3-a_2"].words == ("hola", "mundo")
    assert set(read_transcripts(sets[1].path / "text.original").values()) == {("¡Hola,", "Mundo!")}


def test_custom_sets_keep_the_lexicons_spelling(prepare, cli, tmp_path):
    files = {"train/wav.scp": "u /u.wav\n", "train/text": "u <s> ka:, Don’t go-in Zed in.\n", "dev/a.wav": ""}
    files |= {"dev/a.txt": "ka", "test/b.wav": "", "test/b.txt": "GO!"}
    corpus = put(tmp_path / "corpus", files | {"lexicon": "ka: k\nka k\nDON'T d\ngo g\nin i\nin. i\n"})
    train, _, test = prepare("custom", corpus, "--lexicon", corpus / "lexicon")
    assert train.utterances["u"].words == ("ka:", "DON'T", "go", "in", "zed", "in")
    assert test.utterances["b"].words == ("go",)
    assert prepare("custom", corpus, "--no-normalise")[2].utterances["b"].words == ("GO!",)
    put(corpus, {"dev/a 2.wav": "", "dev/a_2.wav": ""})
    assert "both get the id 'a_2'" in cli("prepare-corpus", "custom", corpus, tmp_path / "out")[2]


SCRIPT = b"; Sounds\nbeep: [a tone]\ndigits/1: Press 1. (a tone)\nlong: Dial 500\n"
SCRIPT += b"".join(b"p%d: Call-forward.\n" % n for n in range(9))
SOUNDS = {f"{name}.wav": b"RIFF" for name in ["beep", "digits/1", "long", *(f"p{n}" for n in range(9))]}


def tar(files):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return content.getvalue()


def test_demo_from_debian_without_package_lists(prepare, tmp_path, monkeypatch):
    calls = []

    def apt_get(command, cwd, **_):
        calls.append(command)
        if len(calls) == 1:
            raise subprocess.CalledProcessError(100, command, stderr=b"E: Unable to locate package")
        files = {f"./usr/share/asterisk/sounds/en_US/{name}": data for name, data in SOUNDS.items()}
        data = tar(files | {"./usr/share/doc/x/core-sounds-en.txt.gz": gzip.compress(SCRIPT)})
        members = [b"%-48s%-10d`\n%s" % (n, len(d), d) for n, d in ((b"odd", b"x"), (b"data.tar.gz", data))]
        Path(cwd, "a.deb").write_bytes(b"!<arch>\n" + b"\n".join(members))

    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setattr("subprocess.run", apt_get)
    sets = prepare("demo", tmp_path / "cache")
    assert sizes(sets) == [8, 1, 1] and calls[1][-1] == "update" and "Dir::State::Lists" in calls[2][3]
    assert {each.words for data in sets for each in data.utterances.values()} == {("press", "one"), ("call", "forward")}
    assert prepare("demo", tmp_path / "cache") == sets and len(calls) == 3


def test_demo_falls_back_on_the_publisher(cli, tmp_path, monkeypatch):
    def offline(*_, **__):
        raise urllib.error.URLError("offline")

    arguments = "prepare-corpus", "demo", "--language", "es", tmp_path / "cache", tmp_path / "out"
    archive = tar(SOUNDS | {"core-sounds-es.txt": SCRIPT})
    monkeypatch.setattr("shutil.which", lambda name: None)
    for opener in (offline, lambda *_, **__: io.BytesIO(archive[:99])):
        monkeypatch.setattr("urllib.request.urlopen", opener)
        assert "Unpack https://" in cli(*arguments)[2]
    monkeypatch.setattr("urllib.request.urlopen", lambda *_, **__: io.BytesIO(archive))
    assert "SHA-256 checksum" in cli(*arguments)[2] and not (tmp_path / "cache").exists()
    monkeypatch.setitem(demo._ARCHIVE_SHA256, "es", hashlib.sha256(archive).hexdigest())
    assert cli(*arguments)[0] == 0
    assert (tmp_path / "out/digits_1.txt").read_text() == "Press uno.\n"


def test_real_corpora(prepare, shared, tmp_path):
    assert sizes(prepare("accents", shared / "data")) == [6295 + 2080, 506 + 240, 785 + 240]
    train, dev, test = sizes(prepare("an4", shared / "data" / "an4"))
    assert (train + dev, test) == (948, 130)
    speech = an4_speech(shared, 2, 1)
    test = prepare("wsj", write_wsj(tmp_path / "wsj", speech))[2]
    written = soundfile.read(test.utterances["610c0201"].audio, dtype="int16")[0]
    assert np.abs(written - speech.sets["test"][0][1][0][1]).max() <= 0.5


def test_paths_that_the_locale_cannot_spell(tmp_path):
    data = put(tmp_path / "my é", {"wav.scp": "é a é.wav\nя cat 'my é/a é.wav' |\n"})
    soundfile.write(data / "a é.wav", np.random.default_rng(0).normal(0, 0.1, 8000), 8000)
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    for call in (["mfcc", "--nj", "1", "--allow-commands", data], ["export-features", "--format", "htk", data, "out"]):
        subprocess.run([sys.executable, "-m", "bayesctx", *call], cwd=tmp_path, env=ascii_only, check=True)
    assert sorted(path.name for path in tmp_path.glob("out/*.mfc")) == ["é.mfc", "я.mfc"]


def test_output_does_not_depend_on_the_locale(tmp_path):
    names = ["1_2", "1_4", "13_1", "é_1", "Z_1"]
    corpus = put(tmp_path / "corpus", {f"{name}.{end}": "Año" for name in names for end in ("wav", "txt")})
    written = []
    for locale in ("POSIX", "C.UTF-8"):
        command = [sys.executable, "-m", "bayesctx", "prepare-corpus", "custom", "--speakers", "prefix", corpus, locale]
        subprocess.run(command, cwd=tmp_path, env=os.environ | {"LC_ALL": locale}, check=True, capture_output=True)
        written.append([path.read_bytes() for path in sorted((tmp_path / locale).glob("*/*"))])
    assert written[0] == written[1] and any("é_1 é\n".encode() in content for content in written[0])
