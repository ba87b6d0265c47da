import ast
import subprocess
import sys
from pathlib import Path

import dwjax as dw

PACKAGE = Path(dw.__file__).parent
LAYERS = [
    {"runtime"},
    {"domain"},
    {"kernels"},
    {"linalg"},
    {"spectral"},
    {"likelihoods"},
    {"fitting"},
    {"adjustment"},
    {"sampling"},
    {"ppl"},
    {"prediction"},
    {"diagnostics"},
    {"workflows"},
    {"storage"},
    {"files", "datasets"},
    {"plot"},
    {"cli", "__init__", "__main__"},
]
# Posterior.save and .to_arviz hand over to the layer that knows the formats, when they are called.
HANDED_OVER = {("sampling/posterior.py", "storage")}


def level(name):
    return next(index for index, layer in enumerate(LAYERS) if name in layer)


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, *inside in (module.split(".") for module in modules):
            if package == "dwjax":
                known = inside and any(inside[0] in layer for layer in LAYERS)
                yield inside[0] if known else "__init__"


def test_imports_run_down_the_layers():
    upwards = set()
    for path in PACKAGE.rglob("*.py"):
        relative = path.relative_to(PACKAGE)
        own = level(relative.parts[0].removesuffix(".py"))
        upwards |= {(relative.as_posix(), x) for x in imported_layers(path) if level(x) > own}
    assert upwards == HANDED_OVER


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
    reference = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in dw.__all__ if f"`{name}" not in reference] == []
    assert [name for name in dw.__all__ if not getattr(dw, name).__doc__] == []
