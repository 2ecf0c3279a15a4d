import shutil
import subprocess

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from praatio import textgrid
from tiny import RATE, WORDS, speak

from bayesctx import System
from bayesctx.align.anchors import RUN, agreeing_runs
from bayesctx.formats.spans import read_ctm

SAMPLES = speak("musik mask ski us".split(), np.random.default_rng(3))


def put(folder, name, samples, text, rate=RATE):
    folder.mkdir(exist_ok=True)
    soundfile.write(folder / f"{name}.wav", samples, rate)
    if text is not None:
        (folder / f"{name}.txt").write_text(text)


def table(path):
    return [line.split("\t") for line in path.read_text().splitlines()[1:]]


def story(count, seed=0):
    """Sentences of five words, their audio end to end, and the time at which each starts."""
    random = np.random.default_rng(seed)
    sentences = [random.choice(WORDS, 5).tolist() for _ in range(count)]
    clips = [speak(words, random) for words in sentences]
    return sentences, np.concatenate(clips), np.cumsum([0, *map(len, clips)]) / RATE


def test_spelling_punctuation_and_unknown_words(final, tmp_path, cli):
    put(tmp_path / "my data", "é 2", SAMPLES, "« Musik, Zorblax — SKI-us! <sil>")
    status, _, err = cli("align", final, tmp_path / "my data", tmp_path / "out")
    grid = textgrid.openTextgrid(str(tmp_path / "out/é_2.TextGrid"), includeEmptyIntervals=False)
    assert status == 0 and [entry.label for entry in grid.getTier("words").entries] == [
        "« Musik,",
        "Zorblax —",
        "SKI-us!",
    ]
    assert [entry.label for entry in grid.getTier("phones").entries] == [*"musik", "<spn>", *"skius"]
    words = read_ctm(tmp_path / "out/words.ctm")["é_2"]
    assert [word.text for word in words] == ["Musik,", "Zorblax", "SKI-us!"]
    assert all(0.5 < word.confidence <= 1 for word in words[::2])
    assert table(tmp_path / "out/unknown_words.tsv") == [["zorblax", "1", "é_2"]] and "zorblax" in err


def test_tiers_reach_the_end_of_a_clip_that_stops_mid_phone(final, system, tmp_path, cli):
    random = np.random.default_rng(2)
    first, second = speak(["kus"], random), speak(["musik"], random)
    end = len(first) + round((system.align((second, RATE), "musik").words[0].end - 0.02) * RATE)
    put(
        tmp_path / "data",
        "a",
        np.concatenate([random.normal(0, 0.02, RATE), first, second])[: RATE + end][-9872:],
        "kus musik",
    )
    assert cli("align", final, tmp_path / "data", tmp_path / "out")[0] == 0
    grid = textgrid.openTextgrid(str(tmp_path / "out/a.TextGrid"), includeEmptyIntervals=True)
    assert grid.tierNames == ("words", "phones")
    for tier, labels in zip(grid.tiers, (["kus", "", "musik"], [*"kus", "", *"musik"]), strict=True):
        assert [entry.label for entry in tier.entries][-len(labels) :] == labels
        assert [entry.start for entry in tier.entries] + [1.234] == [0] + [entry.end for entry in tier.entries]
    if not shutil.which("praat"):
        pytest.skip("needs praat")
    script = 'Read from file: "out/a.TextGrid"\nn = Get number of intervals: 1\nlast$ = Get label of interval: 1, n\n'
    (tmp_path / "script").write_text(script + 'end = Get end time\nwriteInfoLine: last$, " ", end\n')
    praat = subprocess.run(["praat", "--no-pref-files", "--run", tmp_path / "script"], capture_output=True, text=True)
    assert praat.stdout == "musik 1.234\n"


def test_bad_recordings_are_listed_and_the_rest_kept(final, tmp_path, cli):
    data, out = tmp_path / "data", tmp_path / "out"
    bad = {"empty": SAMPLES[:0], "hundred": SAMPLES[:100], "short": SAMPLES[:400], "zeros": np.zeros(RATE)}
    for name, samples in bad.items():
        put(data, name, samples, "a ma us ski kim")
    put(data, "bare", SAMPLES, None)
    status, _, err = cli("align", "--nj", 1, final, data, out)
    assert status == 1 and "nothing could be aligned" in err and "zeros is skipped: it is silent" in err
    put(data, "good", np.concatenate([np.zeros(RATE), SAMPLES, np.zeros(RATE)]), "musik mask ski us")
    (out / "keep.txt").write_text("mine")
    assert cli("align", "--nj", 1, final, data, out)[0] == 0
    assert [row[:2] for row in table(out / "problems.tsv")] == [[name, "skipped"] for name in sorted(["bare", *bad])]
    assert [path.name for path in out.glob("*.TextGrid")] == ["good.TextGrid"] and (out / "keep.txt").exists()
    assert all(1 < word.start < 1 + len(SAMPLES) / RATE for word in read_ctm(out / "words.ctm")["good"])
    put(data, "low", SAMPLES[::2], "musik", 4000)
    for _ in range(2):  # the second run is up to date, and must still fail
        status, _, err = cli("align", "--nj", 1, final, data, out)
        assert status == 1 and "4000 Hz, but 8000 Hz" in err
    (data / "good.txt").write_text("Musik mask ski us.")
    cli("align", "--nj", 1, final, data, out)
    assert "Musik" in (out / "words.ctm").read_text()


def test_a_data_directory_with_segments_and_any_number_of_jobs(final, tmp_path, cli):
    sentences, samples, starts = story(3)
    put(tmp_path, "whole", samples, None)
    (tmp_path / "wav.scp").write_text("whole whole.wav\n")
    (tmp_path / "segments").write_text("".join(f"u/{n} whole {starts[n]} {starts[n + 1]}\n" for n in range(3)))
    assert "no recording here has a transcript" in cli("align", final, tmp_path, tmp_path / "1")[2]
    (tmp_path / "text").write_text("".join(f"u/{n} {' '.join(sentences[n])}\n" for n in range(3)))
    for nj in "12":
        assert cli("align", "--nj", nj, final, tmp_path, tmp_path / nj)[0] == 0
    for name in ("words.ctm", "phones.ctm", "u%2F1.TextGrid"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()
    assert [[word.text for word in words] for words in read_ctm(tmp_path / "1/words.ctm").values()] == sentences


def test_the_strict_option_places_what_a_run_without_it_left_out(final, tmp_path, cli):
    written = ["musik", "mask", *["kimi"] * 8, "ski", "us"]
    put(tmp_path / "data", "a", SAMPLES, " ".join(written))
    call = "align", "--nj", "1", final, tmp_path / "data", tmp_path / "out"
    assert cli(*call)[0] == 0 and "unspoken" in [row[1] for row in table(tmp_path / "out/problems.tsv")]
    assert cli(*call, "--strict")[0] == 0
    assert [word.text for word in read_ctm(tmp_path / "out/words.ctm")["a"]] == written


def test_ten_minutes_with_a_sentence_missing_and_another_not_spoken(final, tmp_path, cli):
    sentences, samples, starts = story(375)
    assert starts[-1] > 600
    written = [*sentences[:100], *sentences[101:200], ["kimi"] * 8, *sentences[200:]]
    put(tmp_path / "data", "story", samples, "\n".join(map(" ".join, written)))
    status, _, err = cli("align", final, tmp_path / "data", tmp_path / "out")
    gap, unspoken = table(tmp_path / "out/problems.tsv")
    assert status == 0 and gap[1] == "gap" and f"from {gap[2]} to {gap[3]} s" in err
    assert [float(gap[2]), float(gap[3])] == pytest.approx(starts[100:102], abs=0.5)
    assert unspoken[1::3] == ["unspoken", " ".join(["kimi"] * 8)] and abs(float(unspoken[2]) - starts[200]) < 0.5
    words = read_ctm(tmp_path / "out/words.ctm")["story"]
    assert [word.text for word in words] == [word for each in sentences[:100] + sentences[101:] for word in each]
    homes = np.searchsorted(starts, [word.start for word in words], "right") - 1
    assert np.mean(homes == np.repeat(np.delete(np.arange(375), 100), 5)) > 0.998


def test_mismatches_far_longer_than_a_piece(final):
    (sentences, samples, starts), system = story(40), System.load(final, {"listening": {"piece_seconds": 5}})
    spoken = [word for each in sentences[:10] + sentences[30:] for word in each]
    aligned = system.align((samples, RATE), spoken + ["kimi"] * 900)
    said = [word.text for word in aligned.words]  # with twelve words in all, one may be found by chance in the gap
    assert said[:48] == spoken[:48] and said[-48:] == spoken[-48:] and abs(len(said) - 100) <= 2
    assert sum(gap.end - gap.start for gap in aligned.gaps) > 0.8 * (starts[30] - starts[10])
    assert sum(starts[10] < word.start < starts[30] for word in aligned.words) <= 2


@pytest.mark.parametrize("name", ["tri", "mmi"])
def test_a_wrong_word_has_a_low_confidence(tuned_work, name):
    system = System.load(tuned_work / "made" / name, {"matching": {"gap_cost": 999, "skip_cost": 999}})
    first, wrong, *rest = (word.confidence for word in system.align((SAMPLES, RATE), "musik kimi ski us").words)
    assert wrong < min(first, *rest)


@given(*[st.lists(st.integers(0, 1), max_size=25)] * 2)
def test_anchors_are_a_longest_common_subsequence(heard, written):
    ours, theirs = ([tuple(words[at : at + RUN]) for at in range(len(words) - RUN + 1)] for words in (heard, written))
    best = np.zeros((len(ours) + 1, len(theirs) + 1), int)
    for i, j in np.ndindex(len(ours), len(theirs)):
        best[i + 1, j + 1] = max(best[i, j] + (ours[i] == theirs[j]), best[i, j + 1], best[i + 1, j])
    pairs = agreeing_runs(heard, written)
    assert len(pairs) == best[-1, -1] and all(ours[i] == theirs[j] for i, j in pairs)
    assert np.all(np.diff(np.reshape(pairs, (-1, 2)), axis=0) > 0)
