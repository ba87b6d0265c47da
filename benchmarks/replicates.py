"""Replicates of a long experiment, saved one by one so that it can be stopped and resumed."""

import json
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.harness import RESULTS
from dwjax._runtime.compilation import repeated


def replicates(
    name: str, count: int, replicate: Callable[[int], dict[str, ArrayLike]]
) -> dict[str, np.ndarray]:
    """`replicate(index)` for each index, stacked. Delete the file to repeat the experiment."""
    path = RESULTS / "replicates" / f"{name}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    with repeated(count), path.open("a", buffering=1) as file:
        for index in range(len(path.read_text().splitlines()), count):
            row = {key: np.round(x, 5).tolist() for key, x in replicate(index).items()}
            print(json.dumps(row, separators=(",", ":")), file=file)
    rows = [json.loads(line) for line in path.read_text().splitlines()[:count]]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}
