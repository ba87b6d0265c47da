"""The memory and the memory mappings of one process that meets many shapes, as a notebook does.

python -m benchmarks.speed.long_process
"""

import warnings
from pathlib import Path

import numpy as np
import psutil

import dwjax as dw
from benchmarks.harness import report, run_parts

CHECKPOINTS = (1, 25, 50, 100, 200)


def shapes() -> None:
    """A fit and its sandwich on each of 200 shapes."""
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    values, rows = dw.simulate(dw.Exponential(3.0, 1.0), dw.Grid((48, 48)), key=0), []
    for count, (height, width) in enumerate(list(np.ndindex(10, 20)), 1):
        likelihood = dw.DebiasedWhittle(values[: 20 + height, : 20 + width], prewhiten=True)
        dw.adjust(dw.fit(likelihood, dw.Exponential()), "C1")
        if count in CHECKPOINTS:
            mappings = Path("/proc/self/maps").read_bytes().count(b"\n")
            mib = psutil.Process().memory_info().rss / 2**20
            rows.append({"shapes": count, "mib": mib, "mappings": mappings})
            report(rows, "long_process")


if __name__ == "__main__":
    run_parts(__doc__, shapes)
