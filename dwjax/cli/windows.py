"""`dwjax windows`: maps of a kernel's parameters, and the summary of them that it prints."""

from argparse import Namespace
from typing import TYPE_CHECKING

import numpy as np

from dwjax import plot
from dwjax.cli.console import Console
from dwjax.cli.covariates import read_trend
from dwjax.cli.expressions import parse_kernel
from dwjax.cli.outputs import check_outputs, save_figure, strict_json
from dwjax.cli.reading import read_data
from dwjax.data.kinds import as_field, as_template
from dwjax.io.write import check_format, is_geotiff, is_table, write_cf, write_maps
from dwjax.maps.windows.estimates import Status
from dwjax.maps.windows.fit_windows import fit_windows
from dwjax.maps.windows.layout import WindowLayout

if TYPE_CHECKING:
    import xarray as xr

_PERCENTILES = {"lower": 10, "median": 50, "upper": 90}


def windows(arguments: Namespace, console: Console) -> str:
    """Map a kernel's parameters, by a fit in each of many moving windows."""
    check_outputs(arguments, is_map=True)
    data = read_data(arguments)
    if not data.gridded or len(data.variables) > 1:
        raise ValueError("Windows need one variable on a grid: give one --variable, and no points.")
    field = as_field(data)
    layout = WindowLayout.of(field.grid, arguments.size, arguments.step)
    centres = as_template(layout.blank_map(field))
    if arguments.out:
        check_format(centres, arguments.out)
    if arguments.plot and centres.grid.size == 1:
        raise ValueError("There is only one window, which makes no plot. Give a smaller --size.")
    kernel, trend = parse_kernel(arguments.kernel, field.num_axes, 1), read_trend(arguments, field)
    console.step(f"Fitting {kernel!r} in {centres.grid.size:,} windows of {field!r}")
    maps = fit_windows(
        field, kernel, size=layout.size, step=layout.step, trend=trend, key=arguments.seed
    )
    maps.attrs["warnings"] = "\n".join(console.warnings)  # with any about the file
    if arguments.out:
        write = write_maps if is_geotiff(arguments.out) or is_table(arguments.out) else write_cf
        write(maps, centres, arguments.out)
        console.step(f"Wrote {arguments.out}")
    if arguments.plot:
        save_figure(lambda: plot.windows(maps)[0].figure, arguments.plot)
        console.step(f"Wrote {arguments.plot}")
    record = _record(maps)
    return strict_json(record) if arguments.json else _summary(record)


def _record(maps: "xr.Dataset") -> dict:
    """The count of each status, and each parameter's spread over the windows not at a bound."""
    status = maps["status"].values
    usable = status < Status.AT_BOUND
    parameters: dict[object, dict] = {}
    for name in (name for name in maps if f"{name}_sd" in maps and usable.any()):
        values, sds = maps[name].values[usable], maps[f"{name}_sd"].values[usable]
        parameters[name] = {key: float(np.percentile(values, q)) for key, q in _PERCENTILES.items()}
        parameters[name] |= {"sd": float(np.median(sds)), "units": maps[name].attrs.get("units")}
    return {
        "kernel": maps.attrs["kernel"],
        "shape": status.shape,
        "status": {kind.name.lower(): int(np.sum(status == kind)) for kind in Status},
        "parameters": parameters,
        **{key: maps.attrs[key].splitlines() for key in ("notes", "warnings")},
    }


def _summary(record: dict) -> str:
    counts = (f"{n:,} {kind.replace('_', ' ')}" for kind, n in record["status"].items() if n)
    shape = " × ".join(map(str, record["shape"]))
    headings = [*(f"{q}%" for q in _PERCENTILES.values()), "median sd"]
    lines = [
        f"{record['kernel']} in {shape} windows: {', '.join(counts)}",
        " " * 12 + "".join(f"{heading:>11}" for heading in headings),
    ]
    for name, row in record["parameters"].items():
        numbers = "".join(f"{row[key]:11.4g}" for key in (*_PERCENTILES, "sd"))
        lines.append(f"{name:12}{numbers}  {row['units'] or ''}".rstrip())
    return "\n".join([*lines, *(f"note: {note}" for note in record["notes"])])
