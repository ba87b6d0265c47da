"""What the benchmarks share: a clean process per job, and results that say how they were made."""

import argparse
import json
import multiprocessing
import os
import platform
import resource
import subprocess
import sys
import tomllib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

CHECKOUT = Path(__file__).resolve().parent.parent
RESULTS = CHECKOUT / "benchmarks" / "results"
FIGURES = CHECKOUT / "docs" / "figures"
Row = dict[str, Any]


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it where nothing is compiled yet, and where the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gib() -> float:
    """The most resident memory that this process has had."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage also counts the parent's peak
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**20
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def describe_machine() -> str:
    """Any accelerator, the processor and the version of JAX."""
    information = Path("/proc/cpuinfo")
    lines = information.read_text().splitlines() if information.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    parts = [f"{os.cpu_count()} cores of {names[0] if names else platform.processor()}"]
    if jax.default_backend() != "cpu":
        parts.insert(0, f"{jax.device_count()} × {jax.devices()[0].device_kind}")
    return ", ".join([*parts, f"JAX {version('jax')}"])


def provenance() -> dict[str, str]:
    """The command, the machine and the commit of this run."""
    module = sys.modules["__main__"].__spec__.name.removesuffix(".__main__")
    status, commit = subprocess.getstatusoutput(f'git -C "{CHECKOUT}" rev-parse --short HEAD')
    return {
        "command": " ".join(["python -m", module, *sys.argv[1:]]),
        "machine": _machine(),
        "commit": "unknown" if status else commit,
    }


@cache
def _machine() -> str:
    """JAX stays out of this process, which would otherwise hold an accelerator's memory."""
    return in_fresh_process(describe_machine)


def markdown_table(rows: list[list[str]]) -> str:
    """The first row is the headings."""
    return "\n".join(
        f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])
    )


def table(rows: list[Row], name: str) -> str:
    """In Markdown, with the columns that tables.toml gives for this name."""
    layouts = (CHECKOUT / "benchmarks" / "tables.toml").read_text(encoding="utf-8")
    columns = tomllib.loads(layouts)[name]
    cells = [[_cell(template, row) for template in columns.values()] for row in rows]
    return markdown_table([list(columns), *cells])


def _cell(template: str, row: Row) -> str:
    """Empty if the row lacks the figure."""
    try:
        return template.format(**{key: value for key, value in row.items() if value is not None})
    except KeyError:
        return ""


def write_result(path: Path, rows: list[Row]) -> None:
    text = json.dumps(provenance() | {"rows": rows}, indent=1, ensure_ascii=False)
    path.write_text(text + "\n", encoding="utf-8")


def report(rows: list[Row], name: str, save: bool = True, like: str | None = None) -> None:
    """Save the rows for the manual, and print their table, with the columns of `like` if given."""
    if save:
        write_result(RESULTS / f"{name}.json", rows)
    print(table(rows, like or name), flush=True)


def run_parts(about: str, *parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or else all of them."""
    jax.config.update("jax_enable_x64", True)
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=about.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART")
    for name in parser.parse_args().parts or named:
        named.get(name, lambda: parser.error(f"the parts are {', '.join(named)}"))()
