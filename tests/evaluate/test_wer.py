import random
import re
import shutil
import subprocess

import kaldialign
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.errors import InputError
from bayesctx.evaluate.wer import ErrorCounts, align_words, count_errors, errors_of_each

sentences = st.lists(st.sampled_from("abcd"), max_size=12)


def test_worked_example():
    reference, hypothesis = "the cat sat on a mat".split(), "THE bat sat a mat today".split()
    assert count_errors(reference, hypothesis) == ErrorCounts(1, 1, 1, 6)
    assert count_errors(reference, hypothesis, case_sensitive=True).substitutions == 2
    pairs = align_words(reference, hypothesis)
    assert "".join(pair.kind for pair in pairs) == "CSCDCCI"
    assert (pairs[0], pairs[3], pairs[6]) == (("the", "THE", "C"), ("on", None, "D"), (None, "today", "I"))


def test_a_tie_keeps_the_word_that_matches():
    assert [pair.kind for pair in align_words(["a", "b"], ["b", "c"])] == ["D", "C", "I"]
    assert count_errors(["a", "b"], ["b", "c"]) == ErrorCounts(insertions=1, deletions=1, words=2)


def test_counts_add_and_print_as_kaldi_does():
    assert str(sum([ErrorCounts(0, 0, 1, 3), ErrorCounts(words=5)])) == "%WER 12.50 [ 1 / 8, 0 ins, 0 del, 1 sub ]"
    assert (ErrorCounts().wer, ErrorCounts(insertions=1).wer) == (0, np.inf)


@given(sentences, sentences)
def test_alignment_is_as_cheap_as_kaldialigns(reference, hypothesis):
    ours, theirs = count_errors(reference, hypothesis), kaldialign.edit_distance(reference, hypothesis, True)
    assert 3 * ours.errors + ours.substitutions == 3 * theirs["total"] + theirs["sub"]
    pairs = align_words(reference, hypothesis)
    assert [pair.reference for pair in pairs if pair.kind != "I"] == reference
    assert [pair.hypothesis for pair in pairs if pair.kind != "D"] == hypothesis


@given(sentences, st.lists(sentences, max_size=5))
def test_batch_form_gives_the_same_totals(reference, hypotheses):
    flat = np.array([ord(word) for words in hypotheses for word in words])
    errors = errors_of_each(np.array([ord(word) for word in reference]), flat, np.cumsum([0, *map(len, hypotheses)]))
    assert errors.tolist() == [count_errors(reference, words).errors for words in hypotheses]


def test_refusals():
    with pytest.raises(ValueError, match="offsets"):
        errors_of_each(np.arange(2), np.arange(2), np.array([0, 3]))
    with pytest.raises(TypeError, match="sequences of words"):
        count_errors("a b", "a c")
    with pytest.raises(InputError, match="too long"):
        count_errors(["a"] * 50_000, ["a"] * 50_000)


@pytest.mark.skipif(not shutil.which("sctk"), reason="needs sctk (NIST's sclite)")
def test_every_utterance_agrees_with_sclite(tmp_path, cli):
    rng = random.Random(0)
    sides = {}
    for side in ("ref", "hyp"):
        sides[side] = [rng.choices("aAbcdefg"[: 3 + n % 6], k=rng.randrange(20)) for n in range(3000)]
        lines = [(f"s_{n}", " ".join(words)) for n, words in enumerate(sides[side])]
        (tmp_path / f"{side}.trn").write_text("".join(f"{words} ({name})\n" for name, words in lines))
        (tmp_path / side).write_text("".join(f"{name} {words}\n" for name, words in lines))
    call = "sctk sclite -r ref.trn trn -h hyp.trn trn -i spu_id -o pralign stdout".split()
    report = subprocess.run(call, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    rows = re.findall(r"id: \(s_(\d+)\)\nScores: \(#C #S #D #I\) (\d+) (\d+) (\d+) (\d+)", report)
    theirs = [ErrorCounts(i, d, s, c + s + d) for _, c, s, d, i in sorted(tuple(map(int, row)) for row in rows)]
    assert list(map(count_errors, sides["ref"], sides["hyp"], strict=True)) == theirs
    assert cli("score", tmp_path / "ref", tmp_path / "hyp")[1].splitlines()[0] == str(sum(theirs))
