import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.config import Config
from bayesctx.exchange.import_alignments import Label, LabelOptions, on_frames, parse_labels
from bayesctx.formats.mlf import MlfLabel, write_mlf
from bayesctx.formats.spans import Span, write_ctm
from bayesctx.formats.textgrid import write_textgrid
from bayesctx.formats.timed_phones import TimedPhones
from bayesctx.lang.phones import ALONE, BEGIN, PLACES
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.search.alignments import AlignmentArchive, read_alignments


def read_all(folder):
    return {key: each for part in AlignmentArchive.open(folder).parts for key, each in read_alignments(part).items()}


@pytest.fixture(scope="module")
def ours(tiny_work):
    """Our own training alignments, and each as (name, place, start, end) of its phones."""
    names = ["sil", "spn", *AlignmentArchive.open(tiny_work / "tri").phones[2:]]
    aligned, timed = read_all(tiny_work / "tri"), {}
    for key, each in aligned.items():
        columns = each.phones, each.segments.starts / 100, each.segments.ends / 100
        timed[key] = [(names[phone // PLACES], phone % PLACES, *times) for phone, *times in zip(*columns, strict=True)]
    return aligned, timed


def words_of(phones):
    return [Span("w", start, end) for name, place, start, end in phones if place in (ALONE, BEGIN) and name != "sil"]


def kaldi_ctm(folder, timed):
    symbols = ["sil", *(f"{name}_{place}" for name in "aikmsu" for place in "SBIE")]
    (folder / "phones.txt").write_text("".join(f"{name} {number}\n" for number, name in enumerate(symbols)))

    def number(name, place):
        return str(0 if name == "sil" else symbols.index(f"{name}_{'SBIE'[place]}"))

    write_ctm(folder / "a", {key: [Span(number(*p[:2]), *p[2:]) for p in phones] for key, phones in timed.items()})
    return folder / "a", "--symbols", folder / "phones.txt"


def bare_ctm(folder, timed):
    spans = {key: [Span(p[0].upper(), *p[2:]) for p in phones if p[0] != "sil"] for key, phones in timed.items()}
    write_ctm(folder / "a", spans)
    return (folder / "a",)


def two_ctms(folder, timed):
    write_ctm(folder / "words", {key: words_of(phones) for key, phones in timed.items()})
    return *bare_ctm(folder, timed), "--words", folder / "words"


def state_mlf(folder, timed):
    def labels(phones):
        for name, place, start, end in phones:
            above = ((name if name == "sil" else f"a-{name}+k", -1.0), *[("w", None)] * int(place in (ALONE, BEGIN)))
            yield from (MlfLabel("s2", start, start + 0.01, -1.0, above), MlfLabel("s4", start + 0.01, end, -1.0))
            yield MlfLabel("s2", end, end, 0.0, (("sp", 0.0),))

    write_mlf(folder / "a", {key: [list(labels(phones))] for key, phones in timed.items()})
    return (folder / "a",)


def textgrids(folder, timed):
    (folder / "my grids/speaker").mkdir(parents=True)
    for key, phones in timed.items():
        spans = [Span(name + "1" * (name == "a"), start, end) for name, _, start, end in phones if name != "sil"]
        tiers = {"words": words_of(phones), "notes": [], "phones": spans}
        write_textgrid(folder / f"my grids/speaker/{key}.TextGrid", tiers, phones[-1][3] + 0.015)
    return (folder / "my grids",)


@pytest.mark.parametrize("write", [kaldi_ctm, bare_ctm, two_ctms, state_mlf, textgrids])
def test_our_alignments_come_back_from_every_format(cli, tiny_work, tmp_path, ours, write):
    inputs = tiny_work / "data/train", tiny_work / "lang", *write(tmp_path, ours[1])
    status, _, err = cli("import-alignments", "--nj", 1, "--model", tiny_work / "tri", *inputs, tmp_path / "out")
    assert status == 0 and "Only pauses" not in err
    imported = read_all(tmp_path / "out")
    assert list(imported) == list(ours[0])
    for key, each in ours[0].items():
        assert np.array_equal(imported[key].phones, each.phones)
        assert np.array_equal(imported[key].durations, each.durations)


def test_a_component_trains_on_evenly_split_phones(cli, tiny_work, tmp_path, ours):
    data, settings = tiny_work / "data/train", ("--nj", 1, "--config", tiny_work / "data/settings.toml")
    assert (
        cli("import-alignments", *settings, data, tiny_work / "lang", *bare_ctm(tmp_path, ours[1]), tmp_path / "a b")[0]
        == 0
    )
    assert all(np.ptp(each.durations, axis=1).max() <= 1 for each in read_all(tmp_path / "a b").values())
    assert cli("train-component", *settings, "L3", data, tmp_path / "a b", tmp_path / "L3")[0] == 0
    assert AcousticModel.load(tmp_path / "L3").state_count > 24


def test_a_recording_is_cut_into_its_segments(cli, tiny_work, tmp_path):
    (tmp_path / "wav.scp").write_text(f"rec {tiny_work}/data/dev/dev0-00.wav\n")
    (tmp_path / "segments").write_text("one rec 0 0.3\ntwo rec 0.3 0.6\nthree rec 0.6 0.7\n")
    (tmp_path / "ctm").write_text("rec 1 0.1 0.1 k\nrec 1 0.2 0.1 i\nrec 1 0.3 0.1 spn\nrec 1 0.4 0.1 a\nother 1 0 1 a")
    assert cli("mfcc", "--nj", 1, tmp_path)[0] == 0
    status, _, err = cli("import-alignments", "--nj", 1, tmp_path, tiny_work / "lang", tmp_path / "ctm", tmp_path / "o")
    assert status == 0 and "left out: other" in err and "left out: three" in err and "Only pauses part" in err
    found = {
        key: (each.phones.tolist(), each.segments.starts.tolist()) for key, each in read_all(tmp_path / "o").items()
    }
    assert found == {"one": ([0, 4 * 4 + 1, 3 * 4 + 3], [0, 10, 20]), "two": ([4, 2 * 4, 0], [0, 10, 20])}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a", "dev0-00 1 0 0.2 zh", "lacks the phones zh"),
        ("a", "dev0-00 1 0 0.2 17", "--symbols"),
        ("a", "dev0-00 1 0 200 a", "unit of time"),
        ("a", "nobody 1 0 0.2 a", "none of its ids (nobody)"),
        ("a", '#!MLF!#\n"*/dev0-00.lab"\na\n.', "has no times"),
        ("a.TextGrid", '"ooTextFile" "TextGrid" 0 1 1 "IntervalTier" "words" 0 1 0', "Name exactly one tier"),
    ],
)
def test_refusals(cli, tiny_work, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    status, _, err = cli(
        "import-alignments", tiny_work / "data/dev", tiny_work / "lang", tmp_path / name, tmp_path / "o"
    )
    assert status == 1 and message in err


def test_a_lexicons_own_names_come_first():
    options = Config.load().build("import_alignments", LabelOptions)
    phones = "<sil>", "<spn>", "E", "a-b", "a1", "e", "pau"
    parsed = parse_labels(["E", "e_B", "a-b", "A1", "pau", "SIL", "x-E_E+y", "spn_S", "a"], phones, options)
    expected = [(2, None), (5, True), (3, None), (4, None), (6, None), (0, None), (2, False), (1, True), None]
    assert list(parsed.values()) == expected


@given(st.lists(st.tuples(st.sampled_from("sa"), st.floats(0, 1), st.floats(0, 0.3))), st.integers(1, 100))
def test_any_spans_tile_the_frames(spans, frame_count):
    timed = TimedPhones(sorted((Span(name, at, at + length) for name, at, length in spans), key=lambda one: one.start))
    tiled = on_frames(timed, {"s": Label(0, None), "a": Label(2, None)}, frame_count, 0.01)
    ends = [0, *(each.end for each in tiled)]
    assert ends[-1] == frame_count and np.diff(ends).min() > 0
    assert "00" not in "".join(str(each.phone) for each in tiled)
