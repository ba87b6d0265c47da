"""The records of a run as a page of Markdown."""

from typing import Any

from benchmarks.harness import markdown_table

Record = dict[str, Any]

# Each column gives the device's figure, and then the CPU's.
PAIRED = {
    "first (s)": "first_seconds",
    "compiled (s)": "seconds",
    "peak (GiB)": "peak_gib",
    "programs": "programs",
}
LEGEND = """\
A pair of figures is the device's and then the CPU's. A peak is that of the job so far.
The first calls of the two sides run at the same time, and the compiled ones in turn.
A star marks a time that was scaled up from fewer simulations, as many as the first calls had.
"""


def page(records: list[Record]) -> str:
    steps = [record for record in records if "step" in record]
    rows = [["job", "step", "answers", *PAIRED, "CPU over device", "on the host"]]
    parts = [record["device"]["machine"] for record in steps[:1]]
    parts += [markdown_table([*rows, *map(_row, steps)]), LEGEND]
    if monte_carlo := [_monte_carlo_row(x) for x in steps if "floor_seconds" in x["device"]]:
        headings = ["job", "step", "bandwidth (GB/s)", "floor (s)", "over the floor", "DSWL (s)"]
        parts.append(markdown_table([headings, *monte_carlo]))
    parts += [f"**{x['job']}**: {x['problem']}" for x in records if "problem" in x]
    return "\n\n".join(part.strip() for part in parts) + "\n"


def _row(record: Record) -> list[str]:
    device, cpu, answers = record["device"], record["cpu"], "not checked"
    if "disagreement" in record:
        answers = "agree" if record["disagreement"] <= 1 else "**differ**"
    pairs = [f"{_figure(device, key)} / {_figure(cpu, key)}" for key in PAIRED.values()]
    both = "seconds" in device and "seconds" in cpu
    ratio = f"{cpu['seconds'] / device['seconds']:.3g}" if both else ""
    share = f"{device['host_share']:.0%}" if "host_share" in device else ""
    return [record["job"], record["step"], answers, *pairs, ratio, share]


def _monte_carlo_row(record: Record) -> list[str]:
    device = record["device"]
    peer = device.get("dswl", {"problem": ""})
    return [
        record["job"],
        record["step"],
        f"{device['bytes_per_second'] / 1e9:.0f}",
        _figure(device, "floor_seconds"),
        f"{device['seconds'] / device['floor_seconds']:.3g}",
        peer.get("problem", _figure(peer, "seconds")),
    ]


def _figure(side: Record, key: str) -> str:
    star = "\\*" if key == "seconds" and "scaled_from" in side else ""
    return f"{side[key]:.3g}{star}" if key in side else "–"
