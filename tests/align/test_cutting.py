import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from tiny import LEXICON, RATE, WORDS, speak

from bayesctx.align.cutting.forward_backward import StateRow, chain_posteriors
from bayesctx.align.cutting.vowels import likely_vowels
from bayesctx.corpus.datadir import DataDir


def dense_posteriors(chain, likelihoods):
    """The textbook algorithm, with a whole transition matrix."""
    moves = np.diag(chain.self_loop) + np.diag(chain.from_previous[1:], 1) + np.diag(chain.from_skip[2:], 2)
    scores, states = likelihoods[:, chain.outputs], np.arange(len(moves))
    forward, backward = [(states < 2) * scores[0]], [1.0 * (states >= len(states) - 2)]
    for early, late in zip(scores[1:], scores[:0:-1], strict=True):
        forward.append((step := forward[-1] @ moves * early) / step.sum())
        backward.append((step := moves @ (backward[-1] * late)) / step.sum())
    joint = np.array(forward) * backward[::-1]
    return joint / joint.sum(axis=1, keepdims=True)


def random_chain(random, states):
    return StateRow(random.integers(5, size=states), *random.uniform(0.2, 0.8, (3, states)))


@given(st.integers(3, 30), st.sampled_from([30, 255, 256, 257, 512, 600]), st.integers(0, 99))
def test_posteriors_are_those_of_the_textbook(states, frames, seed):
    random = np.random.default_rng(seed)
    chain, likelihoods = random_chain(random, states), random.uniform(0.5, 1, (frames, 5))
    chain = chain._replace(self_loop=np.full(states, 0.6))
    expected, found = dense_posteriors(chain, likelihoods), chain_posteriors(chain, likelihoods, np.zeros(frames), 99)
    assert found.occupancy == pytest.approx(expected @ np.eye(5)[chain.outputs], abs=1e-4)
    assert expected[np.arange(frames), found.state] == pytest.approx(expected.max(axis=1))


def test_a_band_around_the_path_loses_nothing():
    random = np.random.default_rng(0)
    chain, path = random_chain(random, 200), np.repeat(np.arange(200), 3)
    likelihoods = np.where(np.arange(5) == chain.outputs[path, None], 1, 0.01)
    found = chain_posteriors(chain, likelihoods, path + 5, 40)
    assert found.certainty == pytest.approx(dense_posteriors(chain, likelihoods).max(axis=1), abs=1e-4)


def test_vowels_are_found_from_text_alone():
    text = """mi amiga vive en una casa bonita cerca del mar y cada domingo camina con su primo hasta el molino donde
        miran los barcos y comen pan con limon sin decir nada si el camino les parece dificil o largo a pie"""
    is_vowel = likely_vowels([np.frombuffer(word.encode(), np.uint8) for word in text.split()], 128)
    assert [letter for letter in "acdeilmnor" if is_vowel[ord(letter)]] == list("aeio")


def story(folder, name, seed, sentences=60, unwritten=0):
    """Write a long recording whose first sentences the text may lack. Gives each written word's sentence's times."""
    random = np.random.default_rng(seed)
    said = [random.choice(WORDS, 5).tolist() for _ in range(sentences)]
    clips = [speak(words, random) for words in said]
    folder.mkdir(exist_ok=True)
    soundfile.write(folder / f"{name}.wav", np.concatenate(clips), RATE)
    (folder / f"{name}.txt").write_text(" ".join(" ".join(words).capitalize() + "." for words in said[unwritten:]))
    edges = np.cumsum([0, *map(len, clips)]) / RATE
    return np.repeat(np.column_stack([edges[:-1], edges[1:]])[unwritten:], 5, axis=0)


@pytest.mark.parametrize("has_lexicon", [True, False])
def test_long_recordings_are_cut_where_their_words_are(tmp_path, cli, has_lexicon):
    corpus, out = tmp_path / "corpus", tmp_path / "cut"
    times = {"one": story(corpus, "one", 1), "titled": story(corpus, "titled", 2, unwritten=3)}
    story(corpus, "short", 3, sentences=2)
    (tmp_path / "lexicon").write_text("".join(f"{word} {phones}\n" for word, phones in LEXICON))
    status, printed, _ = cli(
        "cut-recordings", "--nj", 1, *["--lexicon", tmp_path / "lexicon"] * has_lexicon, corpus, out
    )
    assert (status, printed) == (0, f"{out}\n")
    utterances = DataDir.load(out / "train").utterances
    assert (utterances["short"].start, utterances["short"].end, len(utterances["short"].words)) == (None, None, 10)
    for name, sentences in times.items():
        pieces = [each for each in utterances.values() if each.recording == name]
        assert " ".join(word for each in pieces for word in each.words) == (corpus / f"{name}.txt").read_text()
        assert max(each.end - each.start for each in pieces) <= 15 and pieces[0].start > sentences[0, 0] - 0.5
        homes = np.array([(each.start, each.end) for each in pieces for _ in each.words])
        assert np.all(np.minimum(homes[:, 1], sentences[:, 1]) - np.maximum(homes[:, 0], sentences[:, 0]) > 0.2)


def test_a_recording_with_anothers_text_is_left_out_and_named(tmp_path, cli):
    corpus = tmp_path / "corpus"
    for seed, name in enumerate(("good", "fine", "wrong")):
        story(corpus, name, seed, sentences=80)
    (corpus / "wrong.txt").write_text((corpus / "good.txt").read_text())
    status, _, err = cli("cut-recordings", "--nj", 1, corpus, tmp_path / "cut")
    assert status == 0 and "left_out.tsv), in: wrong." in err
    assert {each.recording for each in DataDir.load(tmp_path / "cut/train").utterances.values()} == {"good", "fine"}
    for name in ("good.wav", "fine.wav"):
        (corpus / name).unlink()
    status, _, err = cli("cut-recordings", "--nj", 1, corpus, tmp_path / "cut")
    assert status == 1 and "could be matched with its text" in err


def test_a_corpus_of_sentences_is_its_own_result(tmp_path, cli):
    story(tmp_path / "corpus", "short", 0, sentences=2)
    assert cli("cut-recordings", tmp_path / "corpus", tmp_path / "cut")[:2] == (0, f"{tmp_path / 'corpus'}\n")
    assert not (tmp_path / "cut").exists()
