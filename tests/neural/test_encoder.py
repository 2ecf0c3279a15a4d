"""Pretrained encoders: tiny random ones of each family, and the real whisper-tiny."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from recipe_runs import options_for, rates, recipe_in_this_process, write_corpora

from bayesctx import InputError, System
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.front_end import front_end_of
from bayesctx.neural.encoder import EncoderFrontEnd
from bayesctx.neural.options import DeviceOptions
from bayesctx.neural.pretrained import Pretrained
from bayesctx.system.checks import check_front_end

pytestmark = pytest.mark.slow  # importing transformers alone takes seconds
EXACT = DeviceOptions("cpu", "float32")
WAV2VEC = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 16}
WAV2VEC |= {"conv_dim": [8] * 7, "num_conv_pos_embeddings": 8, "num_conv_pos_embedding_groups": 2}
WHISPER = {"d_model": 16, "encoder_layers": 3, "encoder_attention_heads": 2, "encoder_ffn_dim": 16}
WHISPER |= {"decoder_layers": 1, "decoder_attention_heads": 2, "decoder_ffn_dim": 16}
FAMILIES = {
    "whisper": ("whisper", WHISPER),
    "wav2vec2": ("wav2vec2", WAV2VEC),
    "xls-r": ("wav2vec2", WAV2VEC | {"do_stable_layer_norm": True, "feat_extract_norm": "layer"}),
    "hubert": ("hubert", WAV2VEC),
    "wavlm": ("wavlm", WAV2VEC),
}
SAMPLES = np.random.default_rng(0).normal(0, 0.1, 16000 * 70).astype(np.float32) * np.sin(
    np.arange(16000 * 70) / 900, dtype=np.float32
)


@pytest.fixture
def transformers():
    return pytest.importorskip("transformers", reason="needs the extra 'neural'")


def saved(transformers, folder, family):
    import torch

    torch.manual_seed(0)
    kind, sizes = FAMILIES[family]
    model = transformers.AutoModel.from_config(transformers.AutoConfig.for_model(kind, **sizes)).eval()
    model.save_pretrained(folder, max_shard_size="20KB" if family == "hubert" else "1GB")
    return model


def front_end_for(folder, layer=2, rate=16000):
    found = Pretrained.find(str(folder))
    return EncoderFrontEnd(found.name, found.revision, found.digest(), (layer,), 16, 20.0, rate, device=EXACT)


def librarys_own(transformers, model, samples, layer):
    import torch

    with torch.no_grad():
        if model.config.model_type == "whisper":
            inputs = transformers.WhisperFeatureExtractor()(samples, sampling_rate=16000, return_tensors="pt")
            hidden = model.encoder(inputs.input_features, output_hidden_states=True).hidden_states
        else:
            inputs = transformers.Wav2Vec2FeatureExtractor()(samples, sampling_rate=16000, return_tensors="pt")
            hidden = model(inputs.input_values, output_hidden_states=True).hidden_states
        return torch.nn.functional.layer_norm(hidden[layer][0], hidden[layer].shape[-1:]).numpy()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_layer_is_what_the_library_gives(transformers, tmp_path, family):
    model, samples = saved(transformers, tmp_path, family), SAMPLES[: 30 * 16000]
    for layer in (1, 2):
        statics, energy = front_end_for(tmp_path, layer).analyse([32768 * samples], 0)
        expected = np.repeat(librarys_own(transformers, model, samples, layer), 2, axis=0)
        assert len(statics) == len(energy) == 2999
        np.testing.assert_allclose(statics[:2998], expected[:2998], atol=0.01)


@pytest.mark.parametrize("family", ["whisper", "wav2vec2"])
def test_a_long_recording_is_encoded_in_overlapping_windows_however_it_is_read(transformers, tmp_path, family):
    model, front_end = saved(transformers, tmp_path, family), front_end_for(tmp_path)
    whole = front_end.analyse([32768 * SAMPLES], 0).statics
    assert (
        np.array_equal(whole, front_end.analyse(np.array_split(32768 * SAMPLES, 37), 0).statics) and len(whole) == 6999
    )
    second = librarys_own(transformers, model, SAMPLES[24 * 16000 : 54 * 16000], 2)
    np.testing.assert_allclose(whole[2700:5100:2], second[150:1350], atol=0.01)
    for count in (0, 100, 400):
        assert len(front_end.analyse([SAMPLES[:count]], 0).statics) == (count >= 320)


def test_no_code_that_comes_with_a_model_is_run(transformers, tmp_path):
    saved(transformers, tmp_path, "wav2vec2")
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\n")
    config = json.loads((tmp_path / "config.json").read_text())
    config["auto_map"] = {"AutoModel": "own.Model", "AutoConfig": "own.Config"}
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert len(front_end_for(tmp_path).analyse([SAMPLES[:16000]], 0).statics) and not (tmp_path / "ran").exists()


def test_a_folder_s_model_is_copied_into_a_system_and_never_sought_outside_it(transformers, tmp_path):
    saved(transformers, tmp_path / "model", "hubert")
    front_end, system = front_end_for(tmp_path / "model"), tmp_path / "system"
    expected = front_end.analyse([SAMPLES[:16000]], 0).statics
    system.mkdir()
    with pytest.raises(InputError, match="folder is missing"):
        front_end_of(front_end.settings, system).pretrained()
    front_end.keep_in(system, offline=False)
    shutil.rmtree(tmp_path / "model")
    held = replace(front_end_of(front_end.settings, system), device=EXACT)
    assert np.array_equal(held.analyse([SAMPLES[:16000]], 0).statics, expected)
    weights, outside = max((system / "encoder").glob("*.safetensors")), tmp_path / "outside"
    weights.rename(outside)
    weights.symlink_to(outside)
    with pytest.raises(InputError, match="outside the system"):
        held.pretrained()
    weights.unlink()
    weights.write_bytes(outside.read_bytes()[:-1] + b"!")
    with pytest.raises(InputError, match="or it is damaged"):
        held.pretrained()


@pytest.mark.parametrize("change", [{"layers": 3}, {"layers": []}, {"window_ms": "a"}, {"revision": None}, {"rate": 1}])
def test_an_encoder_s_stored_settings_are_checked(tmp_path, change):
    settings = EncoderFrontEnd("a/b", "commit", "digest", (2,), 16, 20.0, 16000).settings
    check_front_end(settings, tmp_path)
    with pytest.raises(InputError, match=str(tmp_path)):
        check_front_end(settings | change, tmp_path)


def test_mistakes_are_named(transformers, tmp_path, cli):
    saved(transformers, model := tmp_path / "model", "wav2vec2")
    soundfile.write(tmp_path / "a.wav", SAMPLES[:16000], 16000)
    (tmp_path / "wav.scp").write_text(f"a {tmp_path}/a.wav\n")

    def fault(*options):
        status, _, messages = cli("encode-audio", "--nj", 1, "--encoder", model, *options, tmp_path, tmp_path / "out")
        assert status == 1
        return messages

    assert "numbers from 0 to 3" in fault("--layers", "4")
    assert "there is no model folder" in fault("--encoder", tmp_path / "nowhere")
    (model / "model.safetensors").write_bytes(b"damaged")
    assert "cannot be loaded" in fault()
    (model / "config.json").write_text('{"model_type": "gpt2"}')
    assert "no speech encoder" in fault()


def test_the_recipe_gives_its_rows_with_whisper_tiny(transformers, tmp_path, cli):
    try:
        revision = Pretrained.on_hub("openai/whisper-tiny").revision
    except InputError as error:
        pytest.skip(f"needs the Hugging Face hub: {error.cause}")
    write_corpora(tmp_path)
    options = [*options_for(tmp_path), "--work", work := tmp_path / "work", "--train-hours", 0.04]
    recipe_in_this_process("librispeech", *options, "--experiments", "encoder", "--encoder", "openai/whisper-tiny")
    rows = {"encoder", "encoder+C1L3R3.loglinear", "encoder+control.loglinear", "best"}
    assert {row for row, _ in rates(work)} == rows and max(rates(work).values()) < 35
    encoded, plain = FeatureSet.open(work / "encoder/features/train"), FeatureSet.open(work / "data/train")
    assert encoded.frame_counts == plain.frame_counts and plain.hours < 0.042
    assert encoded.settings["revision"] == revision and len(revision) == 40
    assert not (work / "final/encoder").exists() and cli("make-system", "--offline", work, tmp_path / "held")[0] == 0
    audio = next((tmp_path / "corpus/LibriSpeech/test").rglob("*.wav"))
    texts = [System.load(folder).transcribe(audio).text for folder in (work / "final", tmp_path / "held")]
    assert texts[0] == texts[1] != "" and (tmp_path / "held/encoder/model.safetensors").is_file()
