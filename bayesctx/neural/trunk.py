"""A trained trunk, in NumPy: the transform from features to the hidden frames that every head reads.

It is a time-delay network that works in *steps* of several frames. Each residual block filters every channel over a
few steps, then mixes the channels through one hidden layer. The last layer gives a vector for each frame of a step, so
the output has the frame rate of the input.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.errors import InputError
from bayesctx.features.front_end import frames_per_vector
from bayesctx.formats.bundle import Bundle, BundleFormat, array_fields
from bayesctx.formats.schema import Reals, check_arrays, check_json, expect

TRUNK_FILE = "trunk.npz"
NORM_EPSILON = 1e-5
_MOST_STEP = 16
_ARRAYS = {
    "mean": Reals("dim", "float32"),
    "scale": Reals("dim", "float32"),
    "first_weight": Reals("width inputs", "float32"),
    "first_bias": Reals("width", "float32"),
    "filters": Reals("blocks width taps", "float32"),
    "expand_weight": Reals("blocks units width", "float32"),
    "expand_bias": Reals("blocks units", "float32"),
    "reduce_weight": Reals("blocks width units", "float32"),
    "reduce_bias": Reals("blocks width", "float32"),
    "last_weight": Reals("outputs width", "float32"),
    "last_bias": Reals("outputs", "float32"),
}


def _check(bundle: Bundle) -> None:
    check_json(bundle.meta, {"inputs": {"kind": str, "dim": int}, "step": int})
    step, repeats = bundle.meta["step"], frames_per_vector(bundle.meta["inputs"])
    expect(1 <= step <= _MOST_STEP and repeats in (1, 2) and step % repeats == 0, "its step is out of range")
    dim = bundle.meta["inputs"]["dim"]
    sizes = check_arrays(bundle.arrays, _ARRAYS, dim=dim, inputs=dim * step // repeats)
    has_whole_frames = sizes["outputs"] and sizes["outputs"] % step == 0
    expect(sizes["taps"] % 2 and sizes["width"] and has_whole_frames, "its sizes do not fit together")


_FORMAT = BundleFormat("network trunk", 1, _check)


def in_steps(frames: np.ndarray, step: int, repeats: int) -> np.ndarray:
    """Frames (T, D) -> (ceil(T / step), D step / repeats): each step's distinct frames, side by side.

    A front end may give each vector `repeats` times. The last frame fills up the last step.
    """
    rows = np.minimum(np.arange(0, -(-len(frames) // step) * step, repeats), len(frames) - 1)
    return frames[rows].reshape(-1, frames.shape[1] * step // repeats)


@dataclass(frozen=True, eq=False)
class Trunk:
    """L blocks of W channels, with filters of K taps and H hidden units. Matrices are (outputs, inputs)."""

    inputs: dict[str, Any]  # the settings of the features that it takes
    step: int
    mean: np.ndarray  # (D,) of the features
    scale: np.ndarray  # (D,) which gives them unit variance
    first_weight: np.ndarray  # (W, D step / repeats)
    first_bias: np.ndarray
    filters: np.ndarray  # (L, W, K)
    expand_weight: np.ndarray  # (L, H, W)
    expand_bias: np.ndarray
    reduce_weight: np.ndarray  # (L, W, H)
    reduce_bias: np.ndarray
    last_weight: np.ndarray  # (step dim, W)
    last_bias: np.ndarray

    @property
    def dim(self) -> int:
        """The size of a hidden frame."""
        return len(self.last_bias) // self.step

    @property
    def margin(self) -> int:
        """How many frames on each side can affect a frame's output."""
        return self.step * (len(self.filters) * (self.filters.shape[2] // 2) + 1)

    @property
    def parameter_count(self) -> int:
        """How many numbers it holds."""
        return sum(array.size for array in array_fields(self).values())

    @cached_property
    def settings(self) -> dict[str, Any]:
        """What identifies its output, as `FeatureSet.settings` has it: the input's settings, and more."""
        digest = hashlib.sha256(b"".join(array.tobytes() for array in array_fields(self).values())).hexdigest()[:16]
        kept = {key: value for key, value in self.inputs.items() if key != "frames_per_vector"}
        return kept | {"dim": self.dim, "trunk": digest}

    def apply(self, frames: np.ndarray) -> np.ndarray:
        """Features (T, D) -> hidden frames (T, dim) float32."""
        steps = in_steps((frames - self.mean) * self.scale, self.step, frames_per_vector(self.inputs))
        hidden, reach = steps @ self.first_weight.T + self.first_bias, self.filters.shape[2] // 2
        for block, taps in enumerate(np.ascontiguousarray(self.filters.transpose(0, 2, 1))):
            padded = np.pad(hidden, ((reach, reach), (0, 0)))
            filtered = padded[: len(hidden)] * taps[0]
            for delay in range(1, len(taps)):
                filtered += padded[delay : delay + len(hidden)] * taps[delay]
            units = _standardised(filtered) @ self.expand_weight[block].T + self.expand_bias[block]
            hidden += np.maximum(units, 0, out=units) @ self.reduce_weight[block].T + self.reduce_bias[block]
        return (_standardised(hidden) @ self.last_weight.T + self.last_bias).reshape(-1, self.dim)[: len(frames)]

    def save(self, path: Path) -> None:
        """Write the file `path`."""
        _FORMAT.write(path, array_fields(self), {"inputs": self.inputs, "step": self.step})

    @classmethod
    def load(cls, folder: Path) -> Trunk:
        """Read the trunk in a network's folder."""
        if not (folder / TRUNK_FILE).is_file():
            raise InputError("there is no network here", folder, remedy="Run 'bayesctx train-network'.")
        bundle = _FORMAT.read(folder / TRUNK_FILE)
        return cls(bundle.meta["inputs"], bundle.meta["step"], **bundle.arrays)


def _standardised(rows: np.ndarray) -> np.ndarray:
    """Layer normalisation. It needs no gain or bias, since a matrix follows."""
    centred = rows - rows.mean(axis=1, keepdims=True)
    centred /= np.sqrt(np.einsum("ij,ij->i", centred, centred) / rows.shape[1] + NORM_EPSILON)[:, None]
    return centred
