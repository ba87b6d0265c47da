"""Imports run down the layers and never in a circle, those inside functions included."""

import ast
import graphlib
from pathlib import Path

import dwjax as dw

PACKAGE = Path(dw.__file__).parent
# A module belongs to the longest of these names that it starts with, so a folder can have levels.
LAYERS = [
    {"_runtime"},
    {"data"},
    {"response"},
    {"kernels"},
    {"spatial"},
    {"whittle"},
    {"inference"},
    {"response.propagation"},
    {"inference.likelihoods", "inference.infer", "inference.calibrate"},
    {"maps"},
    {"maps.fill", "maps.windows"},
    {"io", "datasets"},
    {"maps.scenes"},
    {"plot"},
    {"cli", "__main__", ""},
]
LEVELS = {name: index for index, names in enumerate(LAYERS) for name in names}
# `save`, `to_arviz` and a path given as `at` hand over to the layer that knows the formats.
HANDED_OVER = {
    ("inference.posterior", "io"),
    ("data.field", "io"),
    ("data.fields", "io"),
    ("maps.averages", "io"),
    ("maps.destinations", "io"),
    ("maps.joint_result", "io"),
    ("maps.regions", "io"),
    ("maps.result", "io"),
}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
    .removesuffix("__init__")
    .rstrip("."): path
    for path in PACKAGE.rglob("*.py")
}


def layer(module):
    return module if module in LEVELS else layer(module.rpartition(".")[0])


def level(module):
    return LEVELS[layer(module)]


def imported_by(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for package, _, inside in (name.partition(".") for name in names):
            if package == "dwjax":
                yield inside if inside in MODULES else inside.rpartition(".")[0]


IMPORTS = {module: set(imported_by(module)) for module in MODULES}


def test_imports_run_down_the_layers():
    upwards = {(m, layer(x)) for m in MODULES for x in IMPORTS[m] if level(x) > level(m)}
    assert upwards == HANDED_OVER


def test_no_imports_form_a_cycle():
    graph = {m: {x for x in IMPORTS[m] if (m, layer(x)) not in HANDED_OVER} for m in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_every_folder_has_a_layer():
    assert {module.partition(".")[0] for module in MODULES} <= set(LEVELS)


def test_no_folder_hides_an_exported_function():
    folders = {module for module in MODULES if "." not in module}
    assert folders & set(dw.__all__) == {"datasets", "plot"}
