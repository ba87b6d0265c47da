import subprocess
import sys
from pathlib import Path

import dwjax as dw

PACKAGE = Path(dw.__file__).parent


def test_importing_changes_no_setting_loads_nothing_heavy_and_then_asks_for_float64():
    script = """
import sys, jax, numpy
before = dict(jax.config.values)
import dwjax as dw
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "xarray", "arviz", "pandas", "netCDF4"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # refused once JAX has run anything
jax.config.update("jax_enable_x64", False)
dw.infer(numpy.arange(99.0), dw.Matern())
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'jax.config.update("jax_enable_x64", True)' in result.stderr.splitlines()[-1]


def test_every_public_name_is_documented():
    pages = PACKAGE.parent.glob("docs/reference/*.md")
    reference = "".join(page.read_text(encoding="utf-8") for page in pages)
    assert [name for name in dw.__all__ if f"::: dwjax.{name}\n" not in reference] == []
    assert [name for name in dw.__all__ if not getattr(dw, name).__doc__] == []
