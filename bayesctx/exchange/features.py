"""Features from and for other tools: HTK files and Kaldi archives."""

import hashlib
import logging
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from bayesctx.corpus.datadir import DataDir
from bayesctx.corpus.subsets import duration
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet, external_settings, locate_archives, stated_shift_ms
from bayesctx.features.front_end import USUAL_SHIFT_MS
from bayesctx.features.mfcc import plain_options
from bayesctx.formats.htk_features import HtkFeatures, read_htk_features, write_htk_features
from bayesctx.formats.kaldi import Location, MatrixReader, read_ark, write_ark, write_scp
from bayesctx.formats.text import file_stem, quoted, read_lines, write_lines
from bayesctx.jobs.stage import Stage, run_stage

log = logging.getLogger(__name__)

HTK_SUFFIXES = (".mfc", ".mfcc", ".htk", ".fea", ".plp", ".fbk")
_TIMED_UTTERANCES = 20
_Matrices = Iterator[tuple[str, np.ndarray, float | None]]  # id, frames, and the shift in ms if the file states it


def htk_kind(settings: Mapping[str, Any]) -> str:
    """HTK's name for features with these `FeatureSet.settings`, such as MFCC_E_N_D_Z. Ours are in its order."""
    if not (options := plain_options(settings)):
        return "USER"
    power = "E" * options.has_power(options.deltas)
    letters = power + "N" * (power != "" and not options.has_power(0)) + "DAT"[: options.deltas]
    return "_".join([options.kind.upper(), *letters, *"Z" * (options.normalise != "none")])


def import_features(source: Path, data_dir: Path, shift_ms: float | None = None) -> None:
    """Copy features, unchanged, from a Kaldi ark or scp, or from HTK files (a folder, a list or one file).

    Their frame shift is `shift_ms`, or else what their files state, or else what the length of the audio implies.
    """
    files, matrices = _open_source(source)
    noted = None if shift_ms else stated_shift_ms(source.parent)
    if data_dir.resolve() / "feats.scp" == source.resolve():
        raise InputError("these features are already in place", source, remedy="Use the data directory as it is.")

    def build(stage: Stage) -> None:
        counts: dict[str, int] = {}
        settings: dict[str, Any] = {}
        digest, stated_shifts = hashlib.sha256(), set[float | None]()

        def checked() -> Iterator[tuple[str, np.ndarray]]:
            for key, frames, stated in matrices:
                if not len(frames):
                    log.warning("%s has no frames, and is skipped.", quoted(key))
                    continue
                stated_shifts.add(shift := shift_ms or stated or noted)
                own = external_settings(frames.shape[1], shift)
                settings.update(settings or own)
                if fault := _fault(key in counts, own, settings, frames):
                    raise InputError(f"{quoted(key)} {fault}", source, remedy="Mend it or leave it out.")
                counts[key] = len(frames)
                digest.update(key.encode() + frames.tobytes())
                yield key, frames

        (stage.out / "features").mkdir()
        written = write_ark(stage.out / "features/imported.ark", checked())
        if not counts:
            raise InputError("there are no features here", source, remedy="Give HTK files, or a Kaldi ark or scp.")
        if not any(stated_shifts):
            settings = external_settings(settings["dim"], _implied_shift_ms(counts, data_dir))
        name = f"features/imported.{digest.hexdigest()[:8]}.ark"
        (stage.out / "features/imported.ark").rename(stage.out / name)
        index = {key: Location(str(data_dir.resolve() / name), at.offset) for key, at in written.items()}
        features = FeatureSet(data_dir, tuple(sorted(counts)), counts, {}, settings, digest.hexdigest(), index, {})
        features.write_index(stage.out, data_dir)
        log.info(
            "import-features: %d utterances of %d values every %g ms, in %s.",
            len(counts),
            features.dim,
            1000 * features.frame_shift,
            data_dir,
        )

    tables = [data_dir / name for name in ("wav.scp", "segments")]
    run_stage(
        "import-features", data_dir, inputs=[*files, *tables], options={"shift_ms": shift_ms or noted}, build=build
    )


def export_features(data_dir: Path, out: Path, *, form: str) -> None:
    """Write ``out/ID.mfc`` and ``htk.scp`` (`form` htk or htk-compressed), or one ``feats.ark`` and its scp (kaldi)."""
    features = FeatureSet.open(data_dir)
    folder = out.resolve()
    if folder == features.path:
        raise InputError("this is the data directory itself", out, remedy="Name another folder for the copy.")

    def build(stage: Stage) -> None:
        if form == "kaldi":
            written = write_ark(stage.out / "feats.ark", ((key, features.read(key)) for key in features.ids))
            index = {key: Location(str(folder / "feats.ark"), at.offset) for key, at in written.items()}
            write_scp(stage.out / "feats.scp", index)
            write_lines(stage.out / "frame_shift", [f"{features.frame_shift:g}"])
            return
        kind = htk_kind(features.settings) + "_C_K" * (form == "htk-compressed")
        shift = features.frame_shift
        names = {key: f"{file_stem(key)}.mfc" for key in features.ids}
        for key, name in names.items():
            write_htk_features(stage.out / name, HtkFeatures(features.read(key), shift, kind))
        paths = (str(folder / name) for name in names.values())
        write_lines(stage.out / "htk.scp", (f'"{path}"' if " " in path else path for path in paths))

    options = {"form": form, "out": folder}
    run_stage("export-features", out, inputs=features.files, options=options, build=build, revision=2)


def _implied_shift_ms(counts: Mapping[str, int], data_dir: Path) -> float:
    """Kaldi's archives state no frame shift, so it is worked out from the audio, where that can be read."""
    try:
        utterances = DataDir.load(data_dir, warning=lambda _: None).utterances
        known = [
            key for key in counts if key in utterances and utterances[key].audio and not utterances[key].is_command
        ]
        longest = sorted(known, key=lambda key: -counts[key])[:_TIMED_UTTERANCES]
        shifts = [1000 * duration(utterances[key]) / counts[key] for key in longest]
    except InputError:
        shifts = []
    if not any(shifts):
        log.warning(
            "Nothing here says how far apart the frames are. If it is not %g ms, give --shift-ms.", USUAL_SHIFT_MS
        )
        return USUAL_SHIFT_MS
    # A window overhangs the last frame, which makes every estimate a little too long.
    measured = float(np.median(shifts))
    return USUAL_SHIFT_MS if abs(measured / USUAL_SHIFT_MS - 1) < 0.1 else max(math.floor(2 * measured + 0.1) / 2, 1.0)


def _fault(is_repeated: bool, own: dict[str, Any], first: dict[str, Any], frames: np.ndarray) -> str | None:
    if is_repeated:
        return "occurs twice"
    if own != first:
        shapes = (f"{each['dim']} values every {each.get('shift_ms', USUAL_SHIFT_MS):g} ms" for each in (own, first))
        return "has {}, where the first has {}".format(*shapes)
    return None if np.isfinite(frames).all() else "has values that are not finite"


def _open_source(source: Path) -> tuple[list[Path], _Matrices]:
    """The files that will be read, and their matrices."""
    if source.is_dir():
        return _htk_source(sorted(path for path in source.rglob("*") if path.suffix.lower() in HTK_SUFFIXES))
    if source.suffix.lower() in HTK_SUFFIXES:
        return _htk_source([source])
    with open(source, "rb") as file:
        head = file.read(4096).split(None, 1)
    if len(head) == 2 and head[1].startswith((b"\0B", b"[")):
        return [source], ((key, frames, None) for key, frames in read_ark(source))
    lines = [line for _, line in read_lines(source)]
    listed = [Path(line.strip('"')) for line in lines]
    listed = [path if path.is_file() else source.parent / path for path in listed]
    if lines and (listed[0].is_file() or len(lines[0].split()) == 1):
        return _htk_source(listed)
    index, reader = locate_archives(source.absolute(), None), MatrixReader()
    archives = sorted({Path(location.archive) for location in index.values()})
    return [source, *archives], ((key, reader.read(index[key]), None) for key in sorted(index))


def _htk_source(paths: list[Path]) -> tuple[list[Path], _Matrices]:
    read = zip(paths, map(read_htk_features, paths), strict=True)
    return paths, ((unquote(path.stem), each.frames, round(each.shift * 1000, 4)) for path, each in read)
