"""Features from and for other tools: HTK files and Kaldi archives."""

import hashlib
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet, locate_archives
from bayesctx.formats.htk_features import HtkFeatures, read_htk_features, write_htk_features
from bayesctx.formats.kaldi import Location, MatrixReader, read_ark, write_ark, write_scp
from bayesctx.formats.text import file_stem, quoted, read_lines, write_lines
from bayesctx.jobs.stage import Stage, run_stage

log = logging.getLogger(__name__)

HTK_SUFFIXES = (".mfc", ".mfcc", ".htk", ".fea", ".plp", ".fbk")
_USUAL_SHIFT_MS = 10.0
_Matrices = Iterator[tuple[str, np.ndarray, float]]  # id, frames, shift in ms


def htk_kind(settings: Mapping[str, Any]) -> str:
    """HTK's name for features with these `FeatureSet.settings`; ours are in its order for MFCC_E_N_D."""
    if settings["kind"] != "mfcc":
        return "USER"
    return "MFCC_E_N_D" + "_Z" * (settings["normalise"] != "none")


def frame_seconds(settings: Mapping[str, Any]) -> float:
    """The time from one frame to the next; imported features do not always state it."""
    return settings.get("shift_ms", _USUAL_SHIFT_MS) / 1000


def import_features(source: Path, data_dir: Path) -> None:
    """Copy features, unchanged, from a Kaldi ark or scp, or from HTK files (a folder, a list or one file)."""
    files, matrices = _open_source(source)
    if data_dir.resolve() / "feats.scp" == source.resolve():
        raise InputError("these features are already in place", source, remedy="Use the data directory as it is.")

    def build(stage: Stage) -> None:
        counts: dict[str, int] = {}
        settings: dict[str, Any] = {}
        digest = hashlib.sha256()

        def checked() -> Iterator[tuple[str, np.ndarray]]:
            for key, frames, shift_ms in matrices:
                if not len(frames):
                    log.warning("%s has no frames, and is skipped.", quoted(key))
                    continue
                own = {"kind": "external", "dim": frames.shape[1]}
                own |= {"shift_ms": shift_ms} if shift_ms != _USUAL_SHIFT_MS else {}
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
        name = f"features/imported.{digest.hexdigest()[:8]}.ark"
        (stage.out / "features/imported.ark").rename(stage.out / name)
        index = {key: Location(str(data_dir.resolve() / name), at.offset) for key, at in written.items()}
        features = FeatureSet(data_dir, tuple(sorted(counts)), counts, {}, settings, digest.hexdigest(), index, {})
        features.write_index(stage.out, data_dir)
        log.info("import-features: %d utterances of %d values a frame, in %s.", len(counts), features.dim, data_dir)

    run_stage("import-features", data_dir, inputs=files, options={}, build=build)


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
            return
        kind = htk_kind(features.settings) + "_C_K" * (form == "htk-compressed")
        shift = frame_seconds(features.settings)
        names = {key: f"{file_stem(key)}.mfc" for key in features.ids}
        for key, name in names.items():
            write_htk_features(stage.out / name, HtkFeatures(features.read(key), shift, kind))
        paths = (str(folder / name) for name in names.values())
        write_lines(stage.out / "htk.scp", (f'"{path}"' if " " in path else path for path in paths))

    run_stage("export-features", out, inputs=features.files, options={"form": form, "out": folder}, build=build)


def _fault(is_repeated: bool, own: dict[str, Any], first: dict[str, Any], frames: np.ndarray) -> str | None:
    if is_repeated:
        return "occurs twice"
    if own != first:
        shapes = (f"{each['dim']} values every {each.get('shift_ms', _USUAL_SHIFT_MS):g} ms" for each in (own, first))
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
        return [source], ((key, frames, _USUAL_SHIFT_MS) for key, frames in read_ark(source))
    lines = [line for _, line in read_lines(source)]
    listed = [Path(line.strip('"')) for line in lines]
    listed = [path if path.is_file() else source.parent / path for path in listed]
    if lines and (listed[0].is_file() or len(lines[0].split()) == 1):
        return _htk_source(listed)
    index, reader = locate_archives(source.absolute(), None), MatrixReader()
    archives = sorted({Path(location.archive) for location in index.values()})
    return [source, *archives], ((key, reader.read(index[key]), _USUAL_SHIFT_MS) for key in sorted(index))


def _htk_source(paths: list[Path]) -> tuple[list[Path], _Matrices]:
    read = zip(paths, map(read_htk_features, paths), strict=True)
    return paths, ((unquote(path.stem), each.frames, round(each.shift * 1000, 4)) for path, each in read)
