import gc
import math
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from dwjax._runtime import programs

MOST_MAPS = 45_000

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
# The tests repeat many small jobs, but too few times to repay a second compilation of each.
programs._JOBS_BEFORE_BETTER = math.inf

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compilation is most of the tests' time, so the workers of one run share what they compile."""
    if hasattr(config, "workerinput") or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = tempfile.TemporaryDirectory(prefix="dwjax-compiled-", ignore_cleanup_errors=True)
    config.add_cleanup(folder.cleanup)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    os.environ["PYTHONHASHSEED"] = "0"  # it decides the order of a NumPyro distribution's leaves


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data. A test that asks for it is skipped when there is none."""
    folder = os.environ.get("DWJAX_DATA_DIR")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data: set DWJAX_DATA_DIR to their folder")
    return Path(folder)


@pytest.fixture(scope="module", autouse=True)
def _room_for_programs():
    """Linux gives a process 65,530 memory maps, and the tests' own uses of `jit` add up to more."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        gc.collect()
