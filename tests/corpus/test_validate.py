import numpy as np
import pytest
import soundfile


@pytest.fixture
def folder(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.1, 32000)
    sounds = {"good.wav": noise, "cut.flac": noise, "zeros.wav": 0 * noise, "short.wav": noise[:800]}
    for name, samples in sounds.items():
        soundfile.write(tmp_path / name, samples, 16000)
    soundfile.write(tmp_path / "phone.wav", noise, 8000)
    (tmp_path / "cut.flac").write_bytes((tmp_path / "cut.flac").read_bytes()[:-3000])
    (tmp_path / "empty.wav").touch()
    return tmp_path


def put(folder, **files):
    for name, text in files.items():
        (folder / name.replace("_", ".")).write_bytes(text.encode())


def test_warnings_leave_the_exit_status_alone(cli, folder):
    put(
        folder,
        wav_scp="\ufeffa good.wav\r\nb zeros.wav\r\nc short.wav\r\nd phone.wav\r\ne empty.wav\r\n",
        text="\ufeffa don’t\u00a0go\r\nb\r\nc go go go go go\r\nd helo helo\r\ne go\r\nf go\r\n",
        lexicon="don't d o\ngo g o\nhello o\nazure zh o\n",
        spk2gender="a f\n",
    )
    status, out, _ = cli("validate", folder, "--lexicon", folder / "lexicon", "--unknown-words", folder / "unknown")
    assert status == 0
    for expected in [
        "text:1: column 8 holds U+00A0",
        "text:2: the transcript of 'b' is empty",
        "text:6: 1 of 6 ids have no audio",
        "zeros.wav: this recording is silent",
        "'c' (0.05 s) is too short for its 5 words",
        "'e' (0.00 s) is too short",
        "1 at 8000 Hz, 3 at 16000 Hz",
        "4 speakers have no gender",
        "1 phones are in no training word: zh (in azure)",
    ]:
        assert expected in out
    assert (folder / "unknown").read_text() == f"2\thelo\t{folder}/text:4\thello\n"


def test_every_error_is_reported_in_one_pass(cli, folder):
    put(
        folder,
        wav_scp=f"a good.wav\nb absent.wav\nc cut.flac\nd touch {folder}/ran |\n",
        segments="a a 0 9\nb b 0 1\nc c 0 1\nd d 0 1\ne a 1 0\n",
        text="a go\na no\nb go\nc go\nd go\n",
        lexicon="stop s\nbare\n",
    )
    (folder / "utt2spk").write_bytes(b"a Jos\xe9\n")
    status, out, _ = cli("validate", folder, "--lexicon", folder / "lexicon")
    places = {line.split(": ")[1].removeprefix(f"{folder}/") for line in out.splitlines() if line.startswith("error")}
    expected = "wav.scp:2 wav.scp:3 wav.scp:4 segments:1 segments:5 text:2 utt2spk:1 lexicon:2 lexicon"
    assert status == 1 and places == set(expected.split()) and not (folder / "ran").exists()


def test_a_folder_of_audio(cli, folder):
    assert "no utterance has a transcript" in cli("validate", folder, "--skip-audio")[1]
    put(folder, good_txt="Go, go!", lexicon="go g o\n")
    status, out, _ = cli("validate", folder, "--lexicon", folder / "lexicon", "--skip-audio")
    assert status == 0 and "5 recordings have no transcript" in out and "Unknown" not in out
    status, out, _ = cli("validate", folder)
    assert status == 1 and f"error: {folder}/cut.flac" in out


def test_digits_and_time_stamps_bring_a_warning(cli, folder):
    put(folder, good_lab="0 2500000 go\n2500000 4100000 mp3\n")
    status, out, _ = cli("validate", folder, "--skip-audio")
    assert status == 0 and "good.lab: 4 words are written in digits: 0, 2500000, 4100000. Spell out" in out


def test_a_bom_on_each_file_is_stripped_and_unknown_words_show_what_is_invisible(cli, folder):
    put(folder, wav_scp="\ufeffa good.wav\n", text="\ufeffa ka: don’t g\x7fo ka\n")
    put(folder, lexicon="\ufeffka: k a:\r\ndon't d o\r\ngo g o\r\n")
    status, out, _ = cli("validate", folder, "--lexicon", folder / "lexicon", "--unknown-words", folder / "unknown")
    assert status == 0 and "text:1: column 14 holds U+007F" in out
    assert (folder / "unknown").read_text() == f"1\tg<U+007F>o\t{folder}/text:1\tgo\n1\tka\t{folder}/text:1\tka:\n"


def test_rates_are_compared_across_sets(cli, folder):
    for name, audio in (("train", "good"), ("test", "phone")):
        (folder / "corpus" / name).mkdir(parents=True)
        put(folder / "corpus" / name, wav_scp=f"{name} {folder}/{audio}.wav", text=f"{name} go")
    assert "1 at 8000 Hz, 1 at 16000 Hz" in cli("validate", folder / "corpus")[1]


def test_a_data_directory_is_read_as_align_reads_it(cli, folder):
    put(folder, wav_scp="a good.wav\n", text="a Go home. [door closes] =A1 @b\n", lexicon="go g o\nhome h o\na1 o\n")
    cli("validate", folder, "--lexicon", folder / "lexicon", "--unknown-words", folder / "unknown")
    assert [line.split("\t")[1] for line in (folder / "unknown").read_text().splitlines()] == ["'@b"]


@pytest.mark.parametrize(
    ("text", "remedy", "cure"),
    [("Işık iyi.", "--language tr", "--language"), ("一五二三六。", "--lexicon", "--lexicon")],
)
def test_text_that_needs_a_setting_brings_a_warning(cli, folder, text, remedy, cure):
    put(folder, good_txt=text, lexicon="一 a\n二 a\n三 a\n五 a\n六 a\n")
    assert remedy in cli("validate", folder, "--skip-audio")[1]
    status, out, _ = cli("validate", folder, "--skip-audio", cure, "tr" if cure == "--language" else folder / "lexicon")
    assert status == 0 and remedy not in out and "Unknown" not in out


def test_a_transcript_without_audio_is_named(cli, folder):
    put(folder, good_txt="go", b_xyz="", b_txt="go", README_txt="notes")
    assert "1 transcripts have no audio: b.txt" in cli("validate", folder, "--skip-audio")[1]
