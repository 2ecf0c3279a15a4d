import itertools
import math
import random
from collections import Counter

import pytest

from bayesctx.errors import InputError
from bayesctx.g2p.model import G2pModel
from bayesctx.g2p.training import train_g2p
from bayesctx.lang.lexicon import Entry
from bayesctx.lm.ngram import advance


def said(word):
    """An invented spelling with a digraph, a letter of two phones, a silent letter and a rule of context."""
    for letters, phones in [("sh", "Z"), ("ci", "Si"), ("c", "K"), ("x", "KS"), ("h", "")]:
        word = word.replace(letters, phones)
    return tuple(word.upper())


def invented(count, seed):
    draw = random.Random(seed)
    syllables = [onset + vowel for onset in ["sh", "c", "x", "h", "s", "t", "m"] for vowel in "aio"]
    return ["".join(draw.choices(syllables, k=draw.randint(2, 4))) for _ in range(count)]


LEXICON = [Entry(word, said(word)) for word in invented(500, 0)]


@pytest.fixture(scope="module")
def model():
    return train_g2p([*LEXICON, Entry("[noise]", ("NSN",)), Entry("pause", ())])


def test_regular_spelling_is_learnt(model):
    words = set(invented(100, 1)) - {entry.word for entry in LEXICON}
    assert {word: best.phones for word, (best,) in model.pronounce_all(words).items()} == {w: said(w) for w in words}
    assert model.phones == set("ZSKTMAIO")


@pytest.mark.parametrize("word", ["cish", "xhc", "sshci"])
def test_search_agrees_with_trying_every_sequence(model, word):
    weights = Counter()
    choices = [[i for i, each in enumerate(model.graphones) if each.letter == letter] for letter in word]
    for sequence in itertools.product(*choices):
        state, total = model.start, 0.0
        for graphone in reversed(sequence):
            state, cost = advance(model.ngrams, state, graphone)
            total += cost
        phones = sum((model.graphones[graphone].phones for graphone in sequence), ())
        weights[phones] += math.exp(-total - model.ngrams.final_cost[state])
    for guess, (phones, weight) in zip(model.pronounce(word, 2), weights.most_common(2), strict=True):
        assert (guess.phones, guess.probability) == (phones, pytest.approx(weight / weights.total(), abs=0.005))


def test_unseen_characters(model):
    assert model.pronounce("Tá-MA")[0][:2] == ("Tá-MA", tuple("TAMA"))
    assert model.unseen_letters("tжá2ж") == ["ж", "\u0301", "2"]
    assert not any(model.pronounce_all(["taж", "ta2", "ta%", "", "...", "[ta]"]).values())


def test_a_syllabic_script():
    sounds = {"山": ("sh", "a", "n", "1"), "水": ("sh", "u", "i", "3"), "大": ("d", "a", "4"), "一": ("i", "1")}
    pairs = [Entry(a + b, sounds[a] + sounds[b]) for a in sounds for b in sounds]
    assert train_g2p(pairs).pronounce("大山一水")[0].phones == sum((sounds[each] for each in "大山一水"), ())


def test_the_file_does_not_depend_on_the_order_of_entries(model, tmp_path):
    model.save(tmp_path / "a")
    train_g2p(LEXICON[::-1]).save(tmp_path)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "g2p.npz").read_bytes()
    assert G2pModel.load(tmp_path).pronounce("cish", 3) == model.pronounce("cish", 3)


def test_a_lexicon_without_words_is_refused():
    with pytest.raises(InputError, match="no words"):
        train_g2p([Entry("<unk>", ("SPN",))])


def test_commands(tmp_path, cli):
    lexicon, words, out = tmp_path / "lexicon.txt", tmp_path / "words.txt", tmp_path / "new/model"
    lexicon.write_text("".join(f"{entry.word} {' '.join(entry.phones)}\n" for entry in LEXICON))
    assert "replace the lexicon" in cli("train-g2p", lexicon, lexicon)[2]
    assert cli("train-g2p", lexicon, out)[0] == 0
    words.write_text("Xaci 3\nжа\nXaci\n", encoding="utf-8")
    status, printed, warnings = cli("g2p", out, words)
    assert (status, printed) == (0, "Xaci K S A S I\n") and "1 of 2 words: жа" in warnings
    first, second = (line.split() for line in cli("g2p", "--nbest", 2, "--probabilities", out, words)[1].splitlines())
    assert float(first[1]) > float(second[1]) and first[2:] != second[2:]
    words.write_text("жа\n", encoding="utf-8")
    assert cli("g2p", out, words)[0] == 1
