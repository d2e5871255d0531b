import gc
import os
from pathlib import Path

# The suite has a process on every core. This must come before NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PJRT_NPROC", "1")

import jax
import pytest
from hypothesis import settings

from tiemb_jax._maths.programs import Program, keep_in

ROOT = Path(__file__).parents[1]
CACHE = ROOT / ".pytest_cache" / "compiled"

# Most of the suite's time is compilation, so its processes and commands share what they compile.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(CACHE)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
keep_in(CACHE)
jax.config.update("jax_compilation_cache_dir", str(CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
# The same programs compile in half the time with these. Later versions of JAX lack the second.
quick = "--xla_backend_optimization_level=0"
quick += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = f"{quick} {os.environ.get('XLA_FLAGS', '')}".strip()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def tidy():
    """Keep what earlier modules compiled from slowing the collector, or filling the process.

    Each compiled kernel is mapped into memory apart, and Linux allows a process 65,530 maps.
    """
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        gc.unfreeze()
        for program in (own for own in gc.get_objects() if type(own) is Program):
            program._known.clear()
        jax.clear_caches()
        gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def cases():
    """The folder of expected values."""
    return ROOT / "tests" / "cases"


@pytest.fixture(scope="session")
def recordings():
    """Other people's recordings, which are not in the repository."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        if os.environ.get("TIEMB_NEED_RECORDINGS"):
            pytest.fail(f"{folder} is missing")
        pytest.skip("the real recordings are not beside the repository")
    return folder
