"""A Sphinx model's ``feat.params``: how its cepstra are made, and how its features are made of them."""

import logging
import re
from pathlib import Path
from typing import NoReturn

import numpy as np

from bayesctx.errors import InputError
from bayesctx.features.sphinx import TRANSFORMS, SphinxFrontEnd, SphinxOptions
from bayesctx.features.transforms import Projection
from bayesctx.formats.text import parse_number, quoted, read_lines, some

log = logging.getLogger(__name__)

# What PocketSphinx 5 assumes where the file is silent.
_DEFAULTS = {
    "samprate": "16000", "wlen": "0.025625", "frate": "100", "nfft": "0", "alpha": "0.97", "remove_dc": "no",
    "nfilt": "40", "lowerf": "133.33334", "upperf": "6855.4976", "round_filters": "yes", "unit_area": "yes",
    "remove_noise": "no", "transform": "legacy", "ncep": "13", "lifter": "0", "cmn": "live", "cmninit": "",
    "varnorm": "no", "feat": "1s_c_d_dd", "svspec": "", "agc": "none", "doublebw": "no", "logspec": "no",
    "smoothspec": "no", "warp_params": "",
}  # fmt: skip
_LACKING = {
    "agc": "automatic gain control",
    "doublebw": "a filterbank of double bandwidth",
    "logspec": "a log spectrum in place of cepstra",
    "smoothspec": "a smoothed spectrum in place of cepstra",
    "warp_params": "frequency warping",
}
_UNNEEDED = {
    *("model", "dither", "seed", "ceplen", "lda", "ldadim", "agcthresh", "warp_type", "input_endian", "verbose"),
    *("remove_silence", "vad_prespeech", "vad_postspeech", "vad_startspeech", "vad_threshold"),
}
# Digital silence would give cepstra that no model has seen, so Sphinx's own slight dither is always added.
_DITHER = 0.43
_REACH = 4  # frames on either side, as far as the widest delta looks
# Each kind of feature is a sum of the cepstra at some offsets in time, with these signs.
_STATIC, _DELTA, _LONG_DELTA, _SECOND_DELTA = {0: 1}, {2: 1, -2: -1}, {4: 1, -4: -1}, {3: 1, -1: -1, 1: -1, -3: 1}
_ALL, _C0, _REST = slice(None), slice(1), slice(1, None)
_POWER = [(_STATIC, _C0), (_DELTA, _C0), (_SECOND_DELTA, _C0)]
_LAYOUTS = {
    "1s_c": [(_STATIC, _ALL)],
    "1s_c_d": [(_STATIC, _ALL), (_DELTA, _ALL)],
    "1s_c_d_dd": [(_STATIC, _ALL), (_DELTA, _ALL), (_SECOND_DELTA, _ALL)],
    "1s_c_d_ld_dd": [(_STATIC, _ALL), (_DELTA, _ALL), (_LONG_DELTA, _ALL), (_SECOND_DELTA, _ALL)],
    "s2_4x": [(_STATIC, _REST), (_DELTA, _REST), (_LONG_DELTA, _REST), *_POWER, (_SECOND_DELTA, _REST)],
    "s3_1x39": [(_STATIC, _REST), (_DELTA, _REST), *_POWER, (_SECOND_DELTA, _REST)],
    "1s_3c": [({offset: 1}, _ALL) for offset in range(-3, 4)],
    "1s_4c": [({offset: 1}, _ALL) for offset in range(-4, 5)],
}
_LAYOUTS |= {"cep": _LAYOUTS["1s_c"], "cep_dcep": _LAYOUTS["1s_c_d"], "1s_12c_12d_3p_12dd": _LAYOUTS["s3_1x39"]}
_RANGE = re.compile(r"([0-9]{1,4})(?:-([0-9]{1,4}))?")


class FeatParams:
    """The file's lines of ``-name value``."""

    def __init__(self, path: Path) -> None:
        self._path, self._values, self._lines = path, dict(_DEFAULTS), dict[str, int]()
        for number, line in read_lines(path):
            fields = [] if line.startswith(("#", ";")) else line.split()
            if len(fields) % 2 or not all(name.startswith("-") for name in fields[::2]):
                raise InputError(f"{quoted(line)} is not a setting", path, number, "Write lines of '-name value'.")
            for name, value in zip(fields[::2], fields[1::2], strict=True):
                self._values[name[1:]], self._lines[name[1:]] = value, number
        if not self._lines:
            raise InputError("this has no settings", path, remedy="Copy it again, or from the training folder's etc/.")
        if unknown := sorted(self._values.keys() - _DEFAULTS.keys() - _UNNEEDED):
            log.warning("%s: these settings are unknown, and are ignored: %s.", path, some(unknown))
        for name, what in _LACKING.items():
            if self._values[name].lower() not in ("", "no", "none", "false", "0"):
                cause = f"{what} (-{name}) is not supported"
                raise InputError(cause, path, self._lines[name], "Use a model that was trained without it.")

    def front_end(self) -> SphinxFrontEnd:
        """Where Sphinx takes each utterance's mean, or a running one, we take each speaker's."""
        has_mean = self._choice("cmn", ("none", "batch", "current", "live", "prior")) != "none"
        try:
            options = SphinxOptions(
                rate=self._whole("samprate"),
                window_ms=1000 * self._number("wlen"),
                shift_ms=1000 / max(self._number("frate"), 1e-3),
                fft_size=self._whole("nfft"),
                pre_emphasis=self._number("alpha"),
                remove_dc=self._flag("remove_dc"),
                dither=_DITHER,
                filters=self._whole("nfilt"),
                low_hz=self._number("lowerf"),
                high_hz=self._number("upperf"),
                round_filters=self._flag("round_filters"),
                unit_area=self._flag("unit_area"),
                remove_noise=self._flag("remove_noise"),
                transform=self._choice("transform", TRANSFORMS),
                cepstra=self._whole("ncep"),
                lifter=self._whole("lifter"),
                normalise="speaker" if has_mean else "none",
                normalise_variance=has_mean and self._flag("varnorm"),
            )
            return SphinxFrontEnd(options)
        except InputError as error:
            raise error if error.path else InputError(error.cause, self._path, remedy="Correct the file.") from None

    def usual_mean(self, cepstra: int) -> np.ndarray | None:
        """The mean of the training speech, if the file gives the whole of it."""
        fields = self._values["cmninit"].split(",")
        if len(fields) != cepstra or not all(fields):
            return None
        return np.array([parse_number(each, "-cmninit", self._path, self._lines["cmninit"]) for each in fields])

    def projection(self, front_end: SphinxFrontEnd, lda: np.ndarray | None, dim: int) -> Projection:
        """The deltas, then any `lda`, then the order of the streams, as one matrix that gives `dim` features."""
        cepstra = front_end.static_dim
        spliced = np.eye((2 * _REACH + 1) * cepstra).reshape(2 * _REACH + 1, cepstra, -1)
        parts = _LAYOUTS[self._choice("feat", tuple(_LAYOUTS))]
        matrix = np.vstack(
            [sum(sign * spliced[_REACH + at, own] for at, sign in signs.items()) for signs, own in parts]
        )
        if lda is not None and lda.shape[1] != len(matrix):
            self._refuse("feat", f"makes {len(matrix)} features, but feature_transform takes {lda.shape[1]}")
        matrix = matrix if lda is None else lda @ matrix
        if self._values["svspec"]:
            matrix = matrix[self._stream_order(len(matrix))]
        elif lda is not None:
            matrix = matrix[:dim]
        if len(matrix) != dim:
            self._refuse("feat", f"makes {len(matrix)} features, but the Gaussians have {dim}")
        affine = np.pad(matrix, ((0, 0), (0, 1))).astype(np.float32)
        return Projection(front_end.settings, tuple(range(cepstra)), _REACH, affine)

    def _stream_order(self, count: int) -> list[int]:
        """``0-12/13-25`` lists the features of two streams."""
        order: list[int] = []
        for part in re.split("[/,]", self._values["svspec"]):
            if not (found := _RANGE.fullmatch(part)) or int(found[2] or found[1]) >= count or len(order) >= count:
                self._refuse("svspec", f"is not a list of streams among {count} features")
            order += range(int(found[1]), int(found[2] or found[1]) + 1)
        return order

    def _number(self, name: str) -> float:
        return parse_number(self._values[name], f"-{name}", self._path, self._lines.get(name))

    def _whole(self, name: str) -> int:
        if not (value := self._number(name)).is_integer():
            self._refuse(name, "is not a whole number")
        return int(value)

    def _flag(self, name: str) -> bool:
        return self._choice(name, ("yes", "no", "true", "false", "1", "0")) in ("yes", "true", "1")

    def _choice(self, name: str, choices: tuple[str, ...]) -> str:
        if (value := self._values[name].lower()) not in choices:
            self._refuse(name, f"is not supported; we have {', '.join(choices)}")
        return value

    def _refuse(self, name: str, cause: str) -> NoReturn:
        remedy = "Check that this is the file that the model was trained with."
        raise InputError(f"-{name} {quoted(self._values[name])} {cause}", self._path, self._lines.get(name), remedy)
