"""The optional packages of the extra ``neural``, and how PyTorch is set up on a machine."""

import ctypes
import importlib.util

lazy import torch

from bayesctx.errors import BayesctxError, InputError

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's names for two options of its allocator


def require_extra(purpose: str, *packages: str) -> None:
    """Stop with the way to install the extra, if any of its `packages` is missing."""
    if missing := [name for name in packages if importlib.util.find_spec(name) is None]:
        raise BayesctxError(
            f"{purpose} needs {' and '.join(missing)}. Install the extra 'neural': run pip install '.[neural]' in a "
            "clone of bayesctx, or give pip 'bayesctx[neural] @ git+URL'."
        )


def device_named(name: str, local_rank: int = 0) -> torch.device:
    """The device of ``--device``. Processes on one node share out its GPUs, unless the name has a number."""
    remedy = "Give cpu, cuda, cuda:N or mps, with a build of PyTorch that supports it."
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", local_rank)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = f"the device '{name}' cannot be used here ({str(error).splitlines()[0]})"
        raise InputError(cause, remedy=remedy) from None
    return device


def working_type(precision: str, device: torch.device) -> torch.dtype:
    """The type to multiply in. bfloat16 is several times faster where the hardware has it, and far slower elsewhere."""
    if precision == "auto":
        on_cpu = any(getattr(torch.cpu, f"_is_{unit}_supported", bool)() for unit in ("avx512_bf16", "amx_tile"))
        on_gpu = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
        precision = "bfloat16" if (on_cpu if device.type == "cpu" else on_gpu) else "float32"
    return getattr(torch, precision)


def keep_freed_memory() -> None:
    """Stop glibc from handing each large tensor back to the system, which costs a sixth of a training step."""
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        set_option(_MMAP_THRESHOLD, 1 << 25)
        set_option(_TRIM_THRESHOLD, 1 << 29)
