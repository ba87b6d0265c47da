import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data. A test that asks for it is skipped when there is none."""
    folder = os.environ.get("DWJAX_DATA_DIR")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data: set DWJAX_DATA_DIR to their folder (docs/data.md)")
    return Path(folder)
