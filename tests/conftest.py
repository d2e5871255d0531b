import os
from pathlib import Path

# The suite has a process on every core. This must come before NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PJRT_NPROC", "1")

import jax
import pytest
from hypothesis import settings

from tiemb_jax._maths.programs import keep_in

ROOT = Path(__file__).parents[1]
CACHE = ROOT / ".pytest_cache" / "compiled"

# Most of the suite's time is compilation, so its processes and commands share what they compile.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(CACHE)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
keep_in(CACHE)
jax.config.update("jax_compilation_cache_dir", str(CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
if jax.__version_info__ < (0, 11):
    # These compile the same programs in two thirds of the time. Later versions lack the first.
    quick = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    os.environ["XLA_FLAGS"] = f"{quick} {os.environ.get('XLA_FLAGS', '')}".strip()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
settings.load_profile("seeded")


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
