"""The global JAX settings that the command makes for itself, and the library never does."""

import contextlib
import hashlib
import os
import platform
from pathlib import Path

import jax
import loky

from tiemb_jax._maths.programs import keep_in


def configure(*, all_cores: bool = False) -> None:
    """Keep compiled code between commands and, for batches, make each core a device."""
    if not all_cores:
        # Each stage has a thread of its own, and must not queue behind another's programs.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is None and (folder := _cache_folder()) is not None:
        keep_in(folder)
    chosen = (
        "device_count" in os.environ.get("XLA_FLAGS", "") or settings["jax_num_cpu_devices"] > 0
    )
    if all_cores and not chosen:
        with contextlib.suppress(RuntimeError):  # JAX has already started in this process.
            jax.config.update("jax_num_cpu_devices", loky.cpu_count())


def _cache_folder() -> Path | None:
    """A writable folder for this kind of processor, since machines may share a home folder."""
    chosen = os.environ.get("TIEMB_CACHE")
    if chosen == "":
        return None
    try:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(chosen or Path(home or Path.home() / ".cache") / "tiemb-jax") / _processor()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _processor() -> str:
    features = platform.machine()
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:12]
