import json
import math
import shutil
import subprocess

import numpy as np
import pytest
import soundfile
import soxr
from tiny import RATE, WORDS, speak

from bayesctx import InputError, System
from bayesctx.corpus.datadir import read_transcripts
from bayesctx.evaluate.scoring import score_files
from bayesctx.evaluate.wer import align_words

SAID = "musik mask ski us"
SAMPLES = speak(SAID.split(), np.random.default_rng(3))


def test_formats(final, tmp_path, cli):
    soundfile.write(path := tmp_path / "my é.wav", SAMPLES, RATE)
    assert cli("transcribe", final, path) == (0, f"my_é {SAID}\n", "")
    whole = json.loads(cli("transcribe", "--format", "json", final, path)[1])
    assert (whole["name"], whole["text"], whole["duration"]) == ("my_é", SAID, len(SAMPLES) / RATE)
    ctm = [line.split() for line in cli("transcribe", "--format", "ctm", final, path)[1].splitlines()]
    assert [(w[4], float(w[2]), float(w[5])) for w in ctm] == [
        (w["text"], w["start"], w["confidence"]) for w in whole["words"]
    ]
    assert cli("transcribe", "--format", "srt", "--out", tmp_path / "out", final, path)[0] == 0
    number, times, text = (tmp_path / "out/my_é.srt").read_text().splitlines()[:3]
    assert (number, text) == ("1", SAID) and times.startswith(f"00:00:00,{whole['words'][0]['start'] * 1000:03.0f} -->")
    (tmp_path / "out/my_é.srt").write_text("edited")
    assert "overwritten" in cli("transcribe", "--format", "srt", "--out", tmp_path / "out", final, path)[2]


def test_speakers_however_told_and_any_number_of_jobs(final, tuned_work, tmp_path, cli):
    data, ctm = tuned_work / "data/test", ("transcribe", "--format", "ctm")
    files, expected = sorted(data.glob("*.wav"), reverse=True), cli(*ctm, "--nj", 1, final, data)[1]
    assert cli(*ctm, "--nj", 2, "--utt2spk", data / "utt2spk", final, *files)[1] == expected
    assert expected.startswith(cli(*ctm, "--speaker", "x", final, *files[10:])[1])
    assert cli(*ctm, "--nj", 1, final, *files)[1] != expected
    names = [line.split()[0] for line in cli("transcribe", "--speaker", "x", final, *files)[1].splitlines()]
    assert names == [path.stem for path in files]
    assert "none of these" in cli("transcribe", "--utt2spk", tuned_work / "data/dev/utt2spk", final, *files)[2]
    assert "need --out" in cli("transcribe", "--format", "srt", final, *files)[2]


@pytest.mark.skipif(not shutil.which("sctk"), reason="needs sctk (NIST's sclite)")
def test_sclite_scores_our_ctm(final, tuned_work, tmp_path, cli):
    data = tuned_work / "data/test"
    references = read_transcripts(data) | {"test0-00": ("not", "said")}
    (tmp_path / "ref").write_text("".join(f"{key} {' '.join(words)}\n" for key, words in references.items()))
    (tmp_path / "stm").write_text("".join(f"{key} 1 s 0 99 {' '.join(words)}\n" for key, words in references.items()))
    for form in ("text", "ctm"):
        (tmp_path / form).write_text(cli("transcribe", "--nj", 1, "--format", form, final, data)[1])
    command = ["sctk", "sclite", "-r", "stm", "stm", "-h", "ctm", "ctm", "-o", "rsum", "stdout"]
    lines = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout.splitlines()
    counts = next(line for line in lines if "Sum" in line).replace("|", " ").split()
    total = score_files(tmp_path / "ref", tmp_path / "text").total
    assert (int(counts[2]), int(counts[7])) == (total.words, total.errors)


def test_zeros_alone_and_around_speech(system, caplog):
    zeros = np.zeros(RATE)
    assert system.transcribe((zeros, RATE)).words == [] and "silent" in caplog.text
    plain, padded = (system.transcribe((each, RATE)) for each in (SAMPLES, np.concatenate([zeros, SAMPLES, zeros])))
    assert padded.text == SAID and all(math.isfinite(word.confidence) for word in padded.words)
    assert [word.start - 1 for word in padded.words] == pytest.approx([word.start for word in plain.words], abs=0.03)


def test_bad_files_do_not_stop_good_ones(final, tmp_path, cli):
    for name, samples in {"a": SAMPLES[:0], "b": SAMPLES[:100], "c": SAMPLES}.items():
        soundfile.write(tmp_path / f"{name}.wav", samples, RATE)
    (tmp_path / "d.wav").touch()
    status, out, err = cli("transcribe", "--nj", 1, final, tmp_path)
    assert (status, out, err.count("too short")) == (0, f"a\nb\nc {SAID}\nd\n", 3)
    soundfile.write(tmp_path / "a.wav", SAMPLES[::2], 4000)
    (tmp_path / "b.wav").write_bytes((tmp_path / "c.wav").read_bytes()[:5000])
    status, out, err = cli("transcribe", "--nj", 1, final, tmp_path)
    assert (status, out) == (1, f"c {SAID}\nd\n")
    assert all(part in err for part in ("4000 Hz", "8000 Hz", "restores nothing", "b.wav", "cut short"))
    soundfile.write(tmp_path / "c.flac", SAMPLES, RATE)
    assert "both get the name" in cli("transcribe", final, tmp_path / "c.wav", tmp_path / "c.flac")[2]


@pytest.mark.parametrize(
    ("rate", "form", "subtype"),
    [(44100, "WAV", "PCM_16"), (48000, "WAV", "PCM_24"), (RATE, "WAV", "FLOAT"), (RATE, "WAVEX", "PCM_16")],
)
def test_rates_and_sample_formats(system, tmp_path, rate, form, subtype):
    soundfile.write(tmp_path / "a", soxr.resample(SAMPLES, RATE, rate), rate, subtype, format=form)
    assert system.transcribe(tmp_path / "a").text == SAID
    for kind in ("int16", "float64") if subtype != "FLOAT" else ("float32",):
        assert system.transcribe(soundfile.read(tmp_path / "a", dtype=kind, always_2d=True)).text == SAID


@pytest.mark.parametrize(
    ("audio", "message"),
    [
        ((SAMPLES, 4000), "4000 Hz, but 8000 Hz"),
        ((SAMPLES * np.nan, RATE), "not numbers"),
        ((SAMPLES[None], RATE), "Transpose"),
        ((SAMPLES.astype(np.uint8), RATE), "not samples"),
    ],
)
def test_bad_samples(system, audio, message):
    with pytest.raises(InputError, match=message):
        system.transcribe(audio)


def test_commands_run_only_on_opt_in(final, tmp_path, cli):
    soundfile.write(tmp_path / "a.wav", SAMPLES, RATE)
    (tmp_path / "wav.scp").write_text(f"good cat {tmp_path}/a.wav |\nbad echo oops >&2; exit 3 |\n")
    status, out, err = cli("transcribe", "--nj", 1, final, tmp_path)
    assert (status, out) == (1, "") and "--allow-commands" in err
    status, out, err = cli("transcribe", "--nj", 1, "--allow-commands", final, tmp_path)
    assert (status, out) == (
        1,
        f"good {SAID}\n",
    ) and "utterance bad: the command failed with exit status 3: oops" in err


@pytest.mark.parametrize("name", ["tri+C1L3R3.none", "mmi"])
def test_a_long_recording_is_cut_at_pauses(tuned_work, name):
    random = np.random.default_rng(0)
    sentences = [random.choice(WORDS, 4).tolist() for _ in range(20)]
    samples = np.concatenate(clips := [speak(words, random) for words in sentences])
    system = System.load(tuned_work / "made" / name, {"listening": {"piece_seconds": 6}})
    words = system.transcribe((samples, RATE)).words
    apart = [word.text for each in system.transcribe_speaker([(clip, RATE) for clip in clips]) for word in each.words]
    said = [word for each in sentences for word in each]
    errors = [sum(pair.kind != "C" for pair in align_words(said, each)) for each in ([w.text for w in words], apart)]
    assert errors[0] <= min(errors[1] + 5, 20)
    assert (
        all(a.end <= b.start for a, b in zip(words, words[1:], strict=False))
        and words[-1].end > len(samples) / RATE - 1
    )


@pytest.mark.parametrize("name", ["tri", "tri+C1L3R3.none"])
def test_rescoring_word_lists(tuned_work, name):
    system, audio = System.load(tuned_work / "made" / name), (SAMPLES, RATE)
    ranked = system.rescore(audio, ["kim mask ski us", "", "musik " * 50, "Musik, mask ski us.".split()])
    assert [each.index for each in ranked] == [3, 0, 1, 2] and ranked[0].text == "Musik, mask ski us."
    assert ranked[0].acoustic_cost < ranked[1].acoustic_cost and ranked[3].cost == math.inf
    assert ranked[0].lm_cost == pytest.approx(system._parts.graph.lm.sentence_cost(SAID.split()), abs=1e-3)
    assert system.rescore(audio, []) == []
    for call in ((audio, "us"), ((SAMPLES[:10], RATE), ["us"])):
        with pytest.raises(InputError):
            system.rescore(*call)
