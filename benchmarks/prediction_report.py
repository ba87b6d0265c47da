"""What the prediction benchmarks share: a clean process for each job, and the table of results."""

import json
import multiprocessing
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it where nothing is compiled yet, and where the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gib() -> float:
    """The most resident memory that this process has had."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def report(rows: list[dict[str, Any]], columns: dict[str, str], save_as: str | None) -> None:
    """Print a Markdown table, given a format for each heading, and save the rows if asked to."""
    cells = [[text.format(**row) for text in columns.values()] for row in rows]
    for line in (columns, ["---"] * len(columns), *cells):
        print("|", " | ".join(line), "|")
    if save_as:
        RESULTS.mkdir(exist_ok=True)
        (RESULTS / f"{save_as}.json").write_text(json.dumps(rows, indent=1) + "\n")
