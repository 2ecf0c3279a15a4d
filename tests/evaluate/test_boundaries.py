import random
import runpy

import pytest

from bayesctx.errors import InputError
from bayesctx.evaluate.boundaries import TOLERANCES_MS, score_alignment
from bayesctx.formats.aligned import AlignedTurn, write_aligned
from bayesctx.formats.spans import Span
from bayesctx.formats.textgrid import read_textgrid, write_textgrid

WORDS = [Span("at", 0.1, 0.3), Span("sil", 0.3, 0.4), Span("a", 0.4, 0.5)]
PHONES = [Span("AE1", 0.1, 0.2), Span("DX", 0.2, 0.3), Span("AH0", 0.4, 0.5)]


def write(path, tiers):
    path.parent.mkdir(parents=True, exist_ok=True)
    write_textgrid(path, tiers, 20)
    return path


def test_a_worked_example(tmp_path, cli):
    reference = write(tmp_path / "a.TextGrid", {"words": WORDS, "phones": PHONES})
    found = {"x - words": [Span("AT", 0.09, 0.33)], "x - phones": [Span("eh", 0.09, 0.2), Span("T", 0.2, 0.33)]}
    hypothesis = write(tmp_path / "b.TextGrid", found)
    assert [line.split() for line in score_alignment(reference, hypothesis).lines()][1:] == [
        "words 2/4 20.0 20.0 10.0 25.0% 25.0% 25.0% 50.0%".split(),
        "phones 4/6 10.0 5.0 5.0 75.0% 75.0% 75.0% 100.0%".split(),
    ]
    write_aligned(tmp_path / "b.eaf", [AlignedTurn("b", "x", *found.values())], 1)
    expected = "".join(f"{line}\n" for line in score_alignment(reference, hypothesis).lines())
    assert cli("score-alignment", reference, tmp_path / "b.eaf")[:2] == (0, expected)


def test_speakers_and_files_of_one_name_are_kept_apart(tmp_path, caplog):
    late = [Span(word.text, word.start + 1, word.end + 1) for word in WORDS]
    write(tmp_path / "ref/one/a.TextGrid", {"A - words": WORDS, "B - words": late})
    write(tmp_path / "hyp/one/a.TextGrid", {"B - words": late, "A - words": WORDS})
    write(tmp_path / "ref/two/a.TextGrid", {"words": late})
    score = score_alignment(tmp_path / "ref", tmp_path / "hyp")
    assert (score.words.mean, score.words.total, score.words.misses) == (0, 12, 4)
    assert "lacks a.TextGrid" in caplog.text
    assert list(score.lines())[2].split()[:3] == ["phones", "0/0", "-"]


@pytest.mark.parametrize("tiers, message", [({"ort": WORDS}, "among: ort"), ({"words": PHONES}, "could be paired")])
def test_nothing_to_score_is_refused(tmp_path, tiers, message):
    with pytest.raises(InputError, match=message):
        score_alignment(write(tmp_path / "a.TextGrid", {"words": WORDS}), write(tmp_path / "b.TextGrid", tiers))


def test_agrees_with_an_independent_scorer(tmp_path, shared):
    peer, draw = runpy.run_path(str(shared / "boundaries.py")), random.Random(0)
    reference = shared / "data/boundaries/timit-sample/reference"

    def disturbed(spans, labels):
        def moved(time):
            return time + random.Random(time).uniform(-0.012, 0.008)

        texts = [draw.choice(labels) if draw.random() < 0.2 else span.text for span in spans]
        return [Span(text, moved(span.start), moved(span.end)) for text, span in zip(texts, spans, strict=True)]

    for path in sorted(reference.rglob("*.TextGrid"))[::3]:
        tiers = read_textgrid(path)
        words, phones = disturbed(tiers["words"], ["", "the"]), disturbed(tiers["phones"], ["", "T", "IH1", "S"])
        write(tmp_path / path.name, {"words": words, "phones": phones})
    rows, totals = peer["compare"](reference, tmp_path)
    for name, ours in score_alignment(reference, tmp_path)._asdict().items():
        assert sorted(ours.errors) == pytest.approx(sorted(row[-1] for row in rows[name]), abs=0.002)
        assert ours.total == totals[name]
        cells = peer["summary"](rows[name], totals[name] if name == "words" else len(rows[name])).split("\t")
        figures = [ours.mean, ours.median, *map(ours.share_within, TOLERANCES_MS), ours.bias]
        assert [f"{figure:.1f}" for figure in figures] == [cells[0], *cells[2:8]]
