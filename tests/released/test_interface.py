"""Every name, argument and flag in this folder's JSON files, one for each release, must stay."""

import dataclasses
import inspect
import json
import re
from functools import reduce
from pathlib import Path

import pytest

import dwjax as dw
from dwjax import cli

RELEASES = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(Path(__file__).parent.glob("*.json"))
}
# A first argument that has a new name, and whose old name still works as a keyword.
RENAMED = {"read_points": "path"}


def entries(kind):
    return [
        pytest.param(*entry, id=f"{release} {entry[0]}")
        for release, interface in RELEASES.items()
        for entry in interface[kind].items()
    ]


def written(parameter):
    kinds = {
        parameter.VAR_POSITIONAL: "*",
        parameter.VAR_KEYWORD: "**",
        parameter.KEYWORD_ONLY: "keyword ",
    }
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return kinds.get(parameter.kind, "") + parameter.name + default


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_attributes(release):
    assert set(RELEASES[release]["names"].split()) <= set(dw.__all__)
    for name, attributes in RELEASES[release]["attributes"].items():
        kind = getattr(dw, name)
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        present = {
            *dir(kind),
            *(field.name for field in fields),
            *getattr(kind, "__annotations__", ()),
        }
        assert set(attributes.split()) <= present, name


@pytest.mark.parametrize(("name", "signature"), entries("signatures"))
def test_arguments_keep_their_places_and_defaults(name, signature):
    called = reduce(getattr, name.split("."), dw)
    parameters = inspect.signature(
        called.__init__ if inspect.isclass(called) else called
    ).parameters
    present = [written(parameter) for key, parameter in parameters.items() if key != "self"]
    released = signature.split("; ") if signature else []
    if name in RENAMED and f"keyword {RENAMED[name]}=None" in present:
        released[0] = present[0]
    positional = [text for text in released if not text.startswith(("keyword ", "**"))]
    assert present[: len(positional)] == positional
    assert set(released) <= set(present)
    assert all("=" in text for text in set(present) - set(released))


@pytest.mark.parametrize(("command", "flags"), entries("flags"))
def test_flags(command, flags, capsys):
    with pytest.raises(SystemExit):
        cli.main([command, "--help"])
    assert set(flags.split()) <= set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
