"""Timed transcripts, Common Voice, numbers and missing words, through validate, prepare-corpus and align."""

import csv
import gzip
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
import soundfile
from annotations import eaf
from tiny import LEXICON, RATE, speak

from bayesctx.align.spoken_text import TextReader
from bayesctx.config import Config
from bayesctx.corpus.datadir import DataDir
from bayesctx.formats.spans import Span, read_ctm
from bayesctx.formats.textgrid import read_textgrid, write_textgrid
from bayesctx.formats.turns import read_annotation
from bayesctx.g2p import guesser
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import PLACES

TURNS = [("Ana María", 1, "Musik, mask!"), ("Bo", 4, "ski us"), ("Ana María", 7, "kimi kus")]  # each within 3 s
SECONDS = 11
SAMPLES = speak("musik mask ski us".split(), np.random.default_rng(3))


@pytest.fixture
def talk(tmp_path):
    """A folder with talk.wav, and no transcript yet."""
    random = np.random.default_rng(1)
    samples = random.normal(0, 0.02, SECONDS * RATE)
    for _, start, text in TURNS:
        said = speak(text.lower().strip("!").replace(",", "").split(), random)
        samples[start * RATE :][: len(said)] = said
    (tmp_path / "in").mkdir()
    soundfile.write(tmp_path / "in/talk.wav", samples, RATE)
    return tmp_path / "in"


def transcribe(folder, suffix):
    if suffix == ".eaf":
        tiers = {
            'TIER_ID="A" PARTICIPANT="Ana María"': [(0, 1, TURNS[0][2]), (2, 3, TURNS[2][2])],
            'TIER_ID="Bo"': [(1, 2, TURNS[1][2])],
            'TIER_ID="English" PARENT_REF="A"': [("a1", "Music, mask!")],
        }
        eaf(folder / "talk.eaf", [1000, 4000, 7000, 10000], tiers)
    elif suffix == ".TextGrid":
        tiers = {"Ana María": [], "Bo": [], "translation": [Span("Music", 1, 2)]}
        for speaker, start, text in TURNS:
            tiers[speaker].append(Span(text, start, start + 3))
        write_textgrid(folder / "talk.TextGrid", tiers, SECONDS)
    else:
        cues = (f"00:00:{at:02}.000 --> 00:00:{at + 3:02}.000\n<v {who}>{text}\n" for who, at, text in TURNS)
        (folder / f"talk{suffix}").write_text("\n".join(["WEBVTT\n", *cues]), "utf-8")


def put(folder, name, text, samples=SAMPLES):
    folder.mkdir(exist_ok=True)
    soundfile.write(folder / f"{name}.wav", samples, RATE)
    (folder / f"{name}.txt").write_text(text, "utf-8")


def labels(path):
    return {tier.name: [span.text for span in tier.labelled] for tier in read_annotation(path).tiers}


def rows(out):
    with open(out / "alignments.csv", encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("given", "options", "written"),
    [
        (".eaf", [], ".eaf"),
        (".TextGrid", [], ".TextGrid"),
        (".en.vtt", [], ".TextGrid"),
        (".TextGrid", ["--format=eaf"], ".eaf"),
    ],
)
def test_two_speakers_keep_their_tiers_and_their_time_line(final, talk, cli, given, options, written):
    transcribe(talk, given)
    out = talk.with_name("out")
    status, _, err = cli("align", "--nj", 1, *options, final, talk, out)
    assert status == 0 and "Aligned 3 of 3 turns" in err
    assert [path.name for path in out.glob("talk*")] == [f"talk{written}"]
    tiers, original = labels(out / f"talk{written}"), labels(talk / f"talk{given}")
    assert dict(list(tiers.items())[:-4]) == original
    assert tiers["Ana María - words"] == ["Musik,", "mask!", "kimi", "kus"] and tiers["Bo - phones"] == list("skius")
    words = [row for row in rows(out) if row["tier"] == "word"]
    assert [(row["recording"], row["speaker"]) for row in words[::2]] == [("talk", who) for who, _, _ in TURNS]
    starts = [float(row["start"]) for row in words]
    assert starts[::2] == pytest.approx([start + 0.18 for _, start, _ in TURNS], abs=0.12)
    assert [word.start for word in read_ctm(out / "words.ctm")["talk"]] == pytest.approx(starts, abs=0.001)
    assert (out / "review.html").read_text("utf-8").count("data:audio/flac") == 3
    if written == given == ".eaf":
        link = ElementTree.parse(out / "talk.eaf").find("HEADER/MEDIA_DESCRIPTOR")
        assert link.get("RELATIVE_MEDIA_URL") == "../in/talk.wav"


def test_an_edit_to_any_tier_is_noticed_and_the_transcript_is_never_replaced(final, talk, cli):
    transcribe(talk, ".TextGrid")
    path, out = talk / "talk.TextGrid", talk.with_name("out")
    assert "and not translation" in cli("align", "--nj", 1, final, talk, out)[2]
    path.write_text(text := path.read_text("utf-8").replace('"Music"', '"Song"'), "utf-8")
    cli("align", "--nj", 1, final, talk, out)
    assert labels(out / "talk.TextGrid")["translation"] == ["Song"]
    status, _, err = cli("align", final, talk, talk)
    assert status == 1 and "would replace their transcripts" in err and path.read_text("utf-8") == text


def test_turns_are_utterances_for_validation_and_training_but_not_for_transcribing(final, talk, cli):
    transcribe(talk, ".eaf")
    assert "3 utterances, 2 speakers, 6 words" in cli("validate", talk)[1]
    assert "1 utterances, 1 speakers, 2 words" in cli("validate", "--tier", "Bo", talk)[1]
    for options in (["--tier", "A", "--tier", "Bo"], ["--tier", "A, B*"]):
        assert "3 utterances" in cli("validate", *options, talk)[1]
    status, out, _ = cli("validate", "--tier", "Cy", talk)
    assert status == 1 and "no interval tier named 'Cy'" in out
    (settings := talk.with_name("settings.toml")).write_text('[transcripts]\ntiers = ["A"]\n')
    assert cli("prepare-corpus", "custom", "--whole", "--config", settings, talk, talk.with_name("data"))[0] == 0
    turns = DataDir.load(talk.with_name("data") / "train").utterances.values()
    assert [(each.speaker, each.words, each.start, each.end) for each in turns] == [
        ("Ana_María", ("musik", "mask"), 1, 4),
        ("Ana_María", ("kimi", "kus"), 7, 10),
    ]
    assert [line.split()[0] for line in cli("transcribe", "--nj", 1, final, talk)[1].splitlines()] == ["talk"]


def test_an_earlier_alignment_is_not_the_transcript(final, tmp_path, cli):
    put(data := tmp_path / "in", "a", "musik mask ski us")
    assert cli("align", "--nj", 1, final, data, data)[0] == 0
    (data / "a.txt").write_text("Musik mask ski us.")
    for options in ([], ["--tier", "Bo"]):
        status, _, err = cli("align", "--nj", 1, *options, final, data, data)
        assert status == 0 and "warning" not in err
        assert labels(data / "a.TextGrid") == {
            "words": ["Musik", "mask", "ski", "us."],
            "phones": list("musikmaskskius"),
        }
    write_textgrid(data / "a.TextGrid", {"Bo": [Span("musik", 0, 1)]}, 1)
    assert "passed over for a .txt" in cli("validate", data)[1]
    assert "1 words" in cli("validate", "--tier", "Bo", data)[1]


def test_an_id_too_long_for_a_file_and_a_data_directorys_recordings(final, talk, cli):
    ids, out = ["first", "é" * 135, "last"], talk.with_name("out")
    (talk / "wav.scp").write_text("talk talk.wav\n")
    pairs = list(zip(ids, TURNS, strict=True))
    (talk / "segments").write_text("".join(f"{key} talk {at} {at + 3}\n" for key, (_, at, _) in pairs), "utf-8")
    (talk / "text").write_text("".join(f"{key} {text}\n" for key, (_, _, text) in pairs), "utf-8")
    (talk / "utt2spk").write_text("".join(f"{key} {who[0]}\n" for key, (who, _, _) in pairs), "utf-8")
    status, _, err = cli("align", "--nj", 1, final, talk, out)
    assert status == 1 and f"{ids[1]}: this id is too long" in err
    assert sorted(path.name for path in out.glob("*.TextGrid")) == ["first.TextGrid", "last.TextGrid"]
    own, whole = read_ctm(out / "words.ctm")[ids[1]], read_textgrid(out / "recordings/talk.TextGrid")["B - words"]
    assert [word.start + 4 for word in own] == pytest.approx([word.start for word in whole], abs=0.001)


def test_common_voice(final, tmp_path, cli):
    (corpus := tmp_path / "cv").mkdir()
    for name, table in zip("abc", ("train", "dev", "test"), strict=True):
        put(corpus / "clips", name, "")
        (corpus / f"{table}.tsv").write_text(f"client_id\tpath\tsentence\nkim\t{name}.mp3\tMusik, mask, ski us.\n")
    assert "dev.tsv: 1 utterances" in cli("validate", corpus)[1]
    assert cli("prepare-corpus", "custom", corpus, tmp_path / "data")[0] == 0
    assert (tmp_path / "data/test/text").read_text() == "c musik mask ski us\n"
    for source, names in ((corpus, "abc"), (corpus / "dev.tsv", "b"), (tmp_path / "data", "abc")):
        assert cli("align", "--nj", 1, final, source, tmp_path / "out")[0] == 0
        assert list(read_ctm(tmp_path / "out/words.ctm")) == list(names)


def test_other_tools_files_are_aligned_into_files_that_their_editors_open(final, shared, tmp_path, cli):
    (data := tmp_path / "in").mkdir()
    (data / "elan.eaf").write_bytes(gzip.decompress((shared / "formats/elan/sample_3.0.eaf.gz").read_bytes()))
    shutil.copy(shared / "formats/mfa/michaelandsickmichael.TextGrid", data / "mfa.TextGrid")
    for name in ("elan", "mfa"):
        soundfile.write(data / f"{name}.wav", np.resize(SAMPLES, 53 * RATE), RATE)
    assert cli("align", "--nj", 1, "--strict", final, data, tmp_path / "out")[0] == 0
    tiers = labels(tmp_path / "out/mfa.TextGrid")
    assert " ".join(tiers["sickmichael - words"]).split() == " ".join(tiers["sickmichael"]).split()
    if not (shutil.which("xmllint") and shutil.which("praat")):
        pytest.skip("needs xmllint and praat")
    schema = shared / "formats/elan/EAFv3.0.xsd"
    subprocess.run(["xmllint", "--noout", "--nonet", "--schema", schema, tmp_path / "out/elan.eaf"], check=True)
    (tmp_path / "script").write_text('Read from file: "out/mfa.TextGrid"\nn = Get number of tiers\nwriteInfo: n\n')
    assert subprocess.check_output(["praat", "--no-pref-files", "--run", tmp_path / "script"], text=True).strip() == "6"


def test_notes_and_formulas_stay_whole_in_the_tables(final, tmp_path, cli):
    put(tmp_path / "in", "=1+1", "musik [door closes], ski zoo")
    assert cli("align", "--nj", 1, "--strict", final, tmp_path / "in", tmp_path / "out")[0] == 0
    assert read_ctm(tmp_path / "out/words.ctm")["=1+1"][1].text == "[door_closes]"
    assert (tmp_path / "out/unknown_words.tsv").read_text().splitlines()[1] == "zoo\t1\t'=1+1"


def test_a_missing_word_is_guessed_and_listed(final, tuned_work, tmp_path, cli):
    put(data := tmp_path / "in", "a", "musik Maski us", speak("musik ma ski us".split(), np.random.default_rng(0)))
    (tmp_path / "words").write_text("maski\n")
    (tmp_path / "text").write_text("a maski us\n")
    lexicon = tuned_work / "data/lexicon.txt"
    calls = {
        "aligned": ["align", "--nj", 1, final, data],
        "system": ["update-system", "--words", tmp_path / "words", final],
        "lang": ["prepare-lang", "--lexicon", lexicon, "--guess-for", tmp_path / "text"],
    }
    for name, call in calls.items():
        status, _, err = cli(*call, tmp_path / name)
        assert status == 0 and "1 words were guessed" in err
        assert (tmp_path / name / "guessed_words.txt").read_text() == "maski m a s k i\n"
    assert labels(tmp_path / "aligned/a.TextGrid")["phones"] == list("musikmaskius")
    assert all("maski m a s k i\n" in (tmp_path / name / "lexicon.txt").read_text() for name in ("lang", "system/lang"))
    assert cli(*calls["aligned"], "--no-guess", tmp_path / "aligned")[0] == 0
    assert "<spn>" in labels(tmp_path / "aligned/a.TextGrid")["phones"]
    assert not (tmp_path / "aligned/guessed_words.txt").exists()


def test_a_large_lexicons_model_is_trained_only_when_needed_and_only_once(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(guesser, "_WORTH_CACHING", 1)
    lang, config = Lang.from_entries(LEXICON), Config.load()
    assert guesser.Guesser.of(lang, config).entries(["mask", "42", "[noise]"]) == [] and not any(tmp_path.iterdir())
    assert guesser.Guesser.of(lang, config).pronounce("maski") == tuple("maski")
    (cached,) = tmp_path.rglob("*.npz")
    cached.write_bytes(b"damaged")
    assert guesser.Guesser.of(lang, config).pronounce("maski") == tuple("maski")
    monkeypatch.setattr(guesser, "train_g2p", None)
    assert guesser.Guesser.of(lang, config).pronounce("kis") == tuple("kis")


def test_the_audio_chooses_a_numbers_reading_and_its_digits_stay(final, tmp_path, cli):
    (tmp_path / "numbers").write_text("two s k i\nhundred m a s k\nzero u s\n")
    assert cli("update-system", "--lexicon", tmp_path / "numbers", final, tmp_path / "system")[0] == 0
    for name, said in {"cardinal": "ski mask", "digits": "ski us us"}.items():
        put(tmp_path / "in", name, "kimi 200, 2", speak(f"kimi {said} ski".split(), np.random.default_rng(2)))
    assert cli("align", "--nj", 1, "--language", "en", tmp_path / "system", tmp_path / "in", tmp_path / "out")[0] == 0
    for name, phones in {"cardinal": "kimiskimaskski", "digits": "kimiskiususski"}.items():
        assert labels(tmp_path / f"out/{name}.TextGrid") == {"words": ["kimi", "200,", "2"], "phones": list(phones)}
    assert cli("prepare-corpus", "custom", "--whole", "--language", "en", tmp_path / "in", tmp_path / "data")[0] == 0
    assert (tmp_path / "data/train/text").read_text().startswith("cardinal kimi two hundred two\n")
    assert "digits:" not in cli("validate", "--language", "en", tmp_path / "in")[1]


def test_a_language_without_rules_for_numbers_leaves_them_unknown():
    lang = Lang.from_entries(LEXICON)
    text = TextReader.of(lang, False, Config.load().override({"text": {"language": "qaa"}})).read(["us", "42"])
    assert text.unknown == ["42"] and text.vocabulary(text.words).pron_phones[-1] // PLACES == lang.phones.index(
        "<spn>"
    )


def test_another_spelling_is_a_new_word_but_another_case_is_not(final, tmp_path, cli):
    (tmp_path / "first").write_text("masse m a s\n")
    (tmp_path / "second").write_text("maße m a a s\nMasse m u s\n", "utf-8")
    assert cli("update-system", "--lexicon", tmp_path / "first", final, tmp_path / "1")[0] == 0
    assert cli("update-system", "--lexicon", tmp_path / "second", tmp_path / "1", tmp_path / "2")[0] == 0
    assert (tmp_path / "2/lang/lexicon.txt").read_text("utf-8").endswith("masse m a s\nmasse m u s\nmaße m a a s\n")
