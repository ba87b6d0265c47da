"""What the benchmarks share: a clean process per job, the machine's description, and tables."""

import argparse
import json
import multiprocessing
import os
import platform
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

RESULTS = Path(__file__).parent / "results"
FIGURES = Path(__file__).parent.parent / "docs" / "figures"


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
    """The devices, the processor and the versions."""
    information = Path("/proc/cpuinfo")
    lines = information.read_text().splitlines() if information.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    processor = f"{os.cpu_count()} cores of {names[0] if names else platform.processor()}"
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpyro", "blackjax"))
    devices = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    return f"Device: {devices} ({processor}). Python {platform.python_version()}, {packages}."


def markdown_table(rows: list[list[str]]) -> str:
    """The first row is the headings."""
    return "\n".join(
        f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])
    )


def report(rows: list[dict[str, Any]], columns: dict[str, str], save_as: str | None) -> None:
    """Print a Markdown table, given a format for each heading, and save the rows if asked to."""
    cells = [[text.format(**row) for text in columns.values()] for row in rows]
    print(markdown_table([list(columns), *cells]), flush=True)
    if save_as:
        RESULTS.mkdir(exist_ok=True)
        (RESULTS / f"{save_as}.json").write_text(json.dumps(rows, indent=1) + "\n")


def run_parts(about: str, *parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or else all of them."""
    jax.config.update("jax_enable_x64", True)
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=about.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART")
    for name in parser.parse_args().parts or named:
        named.get(name, lambda: parser.error(f"the parts are {', '.join(named)}"))()
