from dataclasses import replace

import numpy as np
import pytest

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.lang.phones import SILENCE, place_phones
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import HIDDEN, Context, ContextCounts, phone_windows

G, UH, D, N, AY, T = place_phones([2, 3, 4]) + place_phones([5, 6, 7])
GOOD_NIGHT = phone_windows(np.array([G, UH, D, N, AY, T]))
_ = HIDDEN


def view(name, windows=GOOD_NIGHT):
    return Context.named(name, Config.load()).view(windows).tolist()


def test_contexts_cross_words_and_silence_pads_the_ends():
    assert view("L3")[0] == [_, SILENCE, SILENCE, G, _, _, _]
    assert view("L3")[3] == [_, UH, D, N, _, _, _]
    assert view("Rsk3")[4] == [_, _, N, AY, _, SILENCE, _]
    assert view("C1")[2] == [_, _, _, D, _, _, _]


def test_contexts_never_cross_utterances():
    assert view("C3", phone_windows(np.array([G, UH, D, N, AY, T]), [0, 3, 6]))[2] == [_, _, UH, D, SILENCE, _, _]


def test_a_pause_is_a_neighbour_but_has_none():
    windows = phone_windows(np.array([G, UH, D, SILENCE, N, AY, T]))
    assert view("R3", windows)[2] == [_, _, _, D, SILENCE, N, _]
    assert view("C5", windows)[3] == [_, _, _, SILENCE, _, _, _]


def test_word_reach_cuts_the_context_in_the_next_word():
    viewed = Context("poly", (-3, -2, -1, 1, 2, 3), word_reach=1).view(GOOD_NIGHT).tolist()
    assert viewed[2] == [SILENCE, G, UH, D, N, _, _]
    assert viewed[3] == [_, _, D, N, AY, T, SILENCE]


def test_counts_ignore_places_and_give_zero_for_the_unseen():
    context = Context("L2", (-1,))
    counts = ContextCounts.of(context.view(np.concatenate([GOOD_NIGHT, GOOD_NIGHT[3:4]])))
    other = phone_windows(np.array(place_phones([4, 5, 2])))
    assert counts.lookup(context.view(other)).tolist() == [0, 2, 0]


@pytest.mark.parametrize("entry", [{"offsets": [4]}, {"offsets": [0]}, [1], {"offsets": [1], "word_reach": -1}])
def test_a_users_context_is_checked(entry):
    with pytest.raises(InputError, match="Mine"):
        Context.named("Mine", Config.load().override({"contexts": {"Mine": entry}}))


def test_an_unknown_context_lists_the_known():
    with pytest.raises(InputError, match="L9.*Lsk3"):
        Context.named("L9", Config.load())


def test_a_model_survives_saving_and_refuses_other_inputs(tiny_work, tmp_path):
    model = AcousticModel.load(tiny_work / "tri")
    model.save(tmp_path / "copy.npz")
    assert (tmp_path / "copy.npz").read_bytes() == (tiny_work / "tri/model.npz").read_bytes()
    with pytest.raises(InputError, match="phones differ.*zz"):
        model.check_phones((*model.phones, "zz"), None)
    with pytest.raises(InputError, match="at 8000 Hz, the model's at 16000 Hz"):
        replace(model, features=model.features | {"rate": 16000}).check_features(model.features, None)
