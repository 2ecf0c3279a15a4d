"""Finding a pretrained model's files, on the Hugging Face hub or in a folder. Only settings and weights are fetched."""

import hashlib
import json
import re
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesctx.errors import InputError
from bayesctx.formats.text import quoted, read_text
from bayesctx.jobs.fingerprint import digest_of
from bayesctx.neural.extra import require_extra

_HUB_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")
_CONFIG, _PREPROCESSOR = "config.json", "preprocessor_config.json"
TOKENISER = "tokenizer.json"
# PyTorch reads the last without running anything that it holds.
_WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin")


@dataclass(frozen=True)
class Pretrained:
    """`name` is a hub's name for the model, or the absolute path of its folder.

    A model's `reader` is the file that says how its input is prepared: an encoder's preprocessor, or `TOKENISER`.
    """

    name: str
    revision: str  # the hub's commit; empty for a folder
    files: tuple[Path, ...]

    @classmethod
    def find(cls, name: str, revision: str = "", reader: str = _PREPROCESSOR) -> Pretrained:
        """A folder if there is one of this name, and otherwise a model of the hub, by default at its newest commit."""
        return cls.in_folder(Path(name), reader) if Path(name).is_dir() else cls.on_hub(name, revision, reader)

    @classmethod
    def recorded(
        cls, name: str, revision: str, digest: str, held: Path | None, what: str, reader: str = _PREPROCESSOR
    ) -> Pretrained:
        """The very files that were used before: those in a system's folder `held`, or the hub's or the folder's."""
        remedy = "Copy it again."
        if held and held.is_dir():
            found = cls.in_folder(held, reader)
            if not all(file.resolve().is_relative_to(held.parent.resolve()) for file in found.files):
                raise InputError("this leads to files outside the system", held, remedy=remedy)
        elif not Path(name).is_absolute():
            found = cls.on_hub(name, revision, reader)
        elif held or not Path(name).is_dir():
            raise InputError(f"the {what}'s folder is missing", held.parent if held else name, remedy=remedy)
        else:
            found = cls.in_folder(Path(name), reader)
        if found.digest() != digest:
            raise InputError(
                f"this is not the {what} that was used before, or it is damaged", found.folder, remedy=remedy
            )
        return found

    @classmethod
    def in_folder(cls, folder: Path, reader: str = _PREPROCESSOR) -> Pretrained:
        """A model as ``save_pretrained`` writes it."""
        files = _gathered(lambda name: folder / name if (folder / name).is_file() else None, folder, reader)
        return cls(str(folder.resolve()), "", tuple(folder.resolve() / file.name for file in files))

    @classmethod
    def on_hub(cls, name: str, revision: str = "", reader: str = _PREPROCESSOR) -> Pretrained:
        """Download what the user's cache lacks. A commit that is in the cache needs no network."""
        require_extra("A pretrained model", "huggingface_hub")
        from huggingface_hub import hf_hub_download
        from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError

        example = "openai-community/gpt2" if reader == TOKENISER else "openai/whisper-base"
        remedy = f"Give a name on the Hugging Face hub, such as {example}, or a folder that holds a model."
        if not _HUB_NAME.fullmatch(name):
            raise InputError(f"there is no model folder {quoted(name)}", remedy=remedy)

        def fetch(file: str) -> Path | None:
            nonlocal revision
            try:
                path = Path(hf_hub_download(name, file, revision=revision or None))
            except Exception as error:  # the hub's client raises many kinds, from several libraries
                is_unreachable = isinstance(error, LocalEntryNotFoundError)
                if isinstance(error, EntryNotFoundError) and not (is_unreachable and file == _CONFIG):
                    return None
                cause = f"the model {quoted(name)} cannot be fetched ({str(error).strip().splitlines()[0]})"
                raise InputError(cause, remedy=f"Check the network. {remedy}") from None
            revision = path.parent.name  # so that all the files are of one commit
            return path

        files = _gathered(fetch, name, reader)
        return cls(name, revision, files)

    @property
    def folder(self) -> Path:
        """Where the files are."""
        return self.files[0].parent

    def digest(self) -> str:
        """What identifies the settings and the weights, wherever they are kept."""
        return hashlib.sha256(" ".join(map(digest_of, self.files)).encode()).hexdigest()[:32]

    def config(self) -> dict[str, Any]:
        """The model's settings, less any that could make its loader fetch or run code."""
        unsafe = ("_", "auto_map", "attn_implementation", "quantization", "transformers_weights", "custom_")
        return {key: value for key, value in _json_object(self.folder / _CONFIG).items() if not key.startswith(unsafe)}

    def copy_to(self, folder: Path) -> None:
        """Copy the files into a new folder."""
        folder.mkdir()
        for file in self.files:
            shutil.copyfile(file, folder / file.name)

    def load(self, auto_class: Any, changes: Mapping[str, Any], unneeded: tuple[str, ...] = ()) -> Any:
        """The model, as one of the library's own classes: no code that came with it is ever run.

        `changes` override its settings. Only weights whose names start with one of `unneeded` may be missing.
        """
        import transformers

        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        settings, remedy = self.config() | dict(changes), "Fetch or copy the model again."
        try:
            model, found = auto_class.from_pretrained(
                self.folder,
                config=transformers.AutoConfig.for_model(settings.pop("model_type"), **settings),
                trust_remote_code=False,
                weights_only=True,
                local_files_only=True,
                output_loading_info=True,
            )
        except Exception as error:  # a damaged file may raise anything, from several libraries
            cause = f"this model cannot be loaded ({str(error).strip().splitlines()[0]})"
            raise InputError(cause, self.folder, remedy=remedy) from None
        if missing := [key for key in found["missing_keys"] if not key.startswith(unneeded)]:
            raise InputError(f"this model's weights lack {min(missing)}", self.folder, remedy=remedy)
        return model

    def preprocessing(self) -> dict[str, Any]:
        """How the model expects its audio; empty if it does not say."""
        return _json_object(self.folder / _PREPROCESSOR) if (self.folder / _PREPROCESSOR).is_file() else {}


def is_to_be_held(name: str, held: Path | None, *, offline: bool) -> bool:
    """Whether a new system gets a copy of the model `name`. `held` is where the system it is made from would have one.

    A folder's model is always copied, since a system names no path outside itself.
    """
    return offline or Path(name).is_absolute() or bool(held and held.is_dir())


def _gathered(fetch: Callable[[str], Path | None], source: Path | str, reader: str) -> tuple[Path, ...]:
    remedy = "Give a model in the form that the library transformers saves."
    if not (config := fetch(_CONFIG)):
        raise InputError(f"this model has no {_CONFIG}", source, remedy=remedy)
    if not (weights := next(filter(None, map(fetch, _WEIGHTS)), None)):
        raise InputError(f"this model has no {_WEIGHTS[0]}", source, remedy=remedy)
    parts = _json_object(weights).get("weight_map") if weights.suffix == ".json" else {}
    names = sorted(set(map(str, parts.values()))) if isinstance(parts, dict) else [""]
    shards = [fetch(name) if re.fullmatch(r"\w[\w.-]*\.safetensors", name) else None for name in names]
    if None in shards:
        raise InputError("a part of the weights that this lists is not beside it", weights, remedy=remedy)
    return tuple(filter(None, [config, fetch(reader), weights, *shards]))


def _json_object(path: Path) -> dict[str, Any]:
    try:
        if isinstance(content := json.loads(read_text(path)), dict):
            return content
    except ValueError, RecursionError:
        pass
    raise InputError("this is not a JSON object", path, remedy="Fetch or copy the model again.")
