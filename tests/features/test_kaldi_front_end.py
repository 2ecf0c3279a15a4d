import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.features.front_end import front_end_of
from bayesctx.features.kaldi import KaldiFrontEnd, KaldiOptions
from bayesctx.formats.kaldi import read_ark

PLAIN = KaldiOptions(dither=0.0)
SAMPLES = np.rint(np.random.default_rng(0).normal(50, 900, 6000) * np.linspace(0.05, 1, 6000)).astype(np.float32)
VARIANTS = [
    {},
    {"use_energy": False, "snip_edges": False, "high_hz": 7800.0},
    {"rate": 8000, "high_hz": -200.0, "low_hz": 40.0, "cepstra": 20, "lifter": 0.0, "window": "hamming"},
    {"htk_order": True, "use_energy": False, "window": "hanning", "remove_dc_offset": False},
    {"htk_order": True, "raw_energy": False, "energy_floor": 1e7, "window": "blackman", "blackman_coefficient": 0.4},
    {"round_to_power_of_two": False, "window": "sine", "pre_emphasis": 0.0, "filters": 40, "cepstra": 40},
    {"window": "rectangular", "window_ms": 20.0, "shift_ms": 15.0, "snip_edges": False},
]


def native_fbank(options, samples):
    knf = pytest.importorskip("kaldi_native_fbank")
    theirs = knf.MfccOptions()
    frame, mel = theirs.frame_opts, theirs.mel_opts
    frame.samp_freq, frame.frame_length_ms, frame.frame_shift_ms = options.rate, options.window_ms, options.shift_ms
    frame.dither, frame.snip_edges, frame.remove_dc_offset = 0, options.snip_edges, options.remove_dc_offset
    frame.preemph_coeff, frame.window_type = options.pre_emphasis, options.window
    frame.blackman_coeff, frame.round_to_power_of_two = options.blackman_coefficient, options.round_to_power_of_two
    mel.num_bins, mel.low_freq, mel.high_freq = options.filters, options.low_hz, options.high_hz
    theirs.num_ceps, theirs.cepstral_lifter, theirs.htk_compat = options.cepstra, options.lifter, options.htk_order
    theirs.use_energy, theirs.raw_energy = options.use_energy, options.raw_energy
    theirs.energy_floor = options.energy_floor
    computer = knf.OnlineMfcc(theirs)
    computer.accept_waveform(options.rate, samples.tolist())
    computer.input_finished()
    return np.array([computer.get_frame(at) for at in range(computer.num_frames_ready)]).reshape(-1, options.cepstra)


@pytest.mark.parametrize("changes", VARIANTS)
def test_statics_equal_kaldi_native_fbank(changes):
    options = replace(PLAIN, **changes)
    front_end = front_end_of(KaldiFrontEnd(options).settings)
    np.testing.assert_allclose(front_end.analyse([SAMPLES], 0).statics, native_fbank(options, SAMPLES), atol=2e-3)


@given(st.lists(st.integers(0, 700), max_size=5), st.booleans())
def test_any_length_in_any_blocks_gives_kaldis_frames(lengths, snip_edges):
    options, samples = replace(PLAIN, snip_edges=snip_edges), SAMPLES[: sum(lengths)]
    blocks = np.split(samples, np.cumsum(lengths, dtype=int))
    np.testing.assert_allclose(
        KaldiFrontEnd(options).analyse(blocks, 0).statics, native_fbank(options, samples), atol=5e-3
    )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("compute-mfcc-feats"), reason="needs Kaldi's programs on the PATH")
def test_features_equal_those_of_kaldis_programs(tmp_path):
    soundfile.write(tmp_path / "a.wav", SAMPLES.astype(np.int16), 16000)
    script = """echo a a.wav | compute-mfcc-feats --dither=0 --use-energy=false scp:- ark:raw.ark
        compute-cmvn-stats ark:raw.ark ark:- | apply-cmvn ark:- ark:raw.ark ark:- | add-deltas ark:- ark:feats.ark"""
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, check=True, capture_output=True)
    front_end = KaldiFrontEnd(replace(PLAIN, use_energy=False))
    statics = front_end.analyse([SAMPLES], 0).statics
    theirs = dict(read_ark(tmp_path / "feats.ark"))["a"]
    np.testing.assert_allclose(front_end.features(statics - statics.mean(axis=0)), theirs, atol=1e-3)
