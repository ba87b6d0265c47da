"""What a command writes: figures, predictions and JSON, and the checks on where its files go."""

import json
import math
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dwjax._runtime.flags import option
from dwjax.cli.reading import format_of, mask_of
from dwjax.data.fields import Fields
from dwjax.data.observations import Observations
from dwjax.data.replicates import Replicates
from dwjax.data.trend import JointTrend, Trend
from dwjax.inference.posterior import Posterior
from dwjax.inference.summary import parameter_units
from dwjax.io.atomic import replacing, require_writable
from dwjax.io.formats import TABLE_FORMATS
from dwjax.io.rasters.opening import file_behind
from dwjax.io.write import (
    check_format,
    check_regions_format,
    is_geotiff,
    is_table,
    write_cf,
    write_regions,
)
from dwjax.maps.averages import Averages
from dwjax.maps.joint_result import Predictions, each_prediction
from dwjax.maps.questions import Numbers, Questions
from dwjax.maps.result import Choice, Prediction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURE_TYPES = (".png", ".pdf", ".svg")


def check_outputs(arguments: Namespace, *, is_map: bool) -> None:
    """Raise now for an output that would fail after the slow work, or destroy another file."""
    figures = {"--plot": arguments.plot, "--average-plot": getattr(arguments, "average_plot", None)}
    for flag, name in figures.items():
        if name is not None and Path(name).suffix.lower() not in _FIGURE_TYPES:
            raise ValueError(f"{flag} needs a name that ends in one of {', '.join(_FIGURE_TYPES)}.")
    if not is_map and arguments.out is not None and is_geotiff(arguments.out):
        raise ValueError(
            "--out saves the posterior, which is NetCDF: end its name in .nc. Then `dwjax predict` "
            "writes the filled GeoTIFF."
        )
    inputs = [arguments.file] if "file" in arguments else getattr(arguments, "files", [])
    taken = {f"the input {path}": file_behind(path) for path in inputs}
    masks = (mask_of(arguments) or {}).get("path", []) if "mask" in arguments else []
    taken |= {f"the mask {path}": file_behind(path) for path in masks}
    paths = [each.path for each in getattr(arguments, "covariate", ()) if each.is_a_file]
    paths += [path for _, (path, _) in getattr(arguments, "covariate_at", ())]
    taken |= {f"the covariate {path}": file_behind(path) for path in paths}
    for flag in ("region", "at", "average", "weights"):
        if source := getattr(arguments, flag, None):
            taken[f"--{flag}"] = file_behind(source[0])
    outputs = {"--out": arguments.out} | figures
    for flag in ("average_out", "average_plot", "weights"):
        if getattr(arguments, flag, None) is not None and arguments.average is None:
            raise ValueError(f"{option(flag)} is for the averages over the regions of --average.")
    if (table := getattr(arguments, "average_out", None)) is not None:
        check_regions_format(table, format_of(arguments.average[0]) in TABLE_FORMATS)
        outputs["--average-out"] = table
    for flag, name in outputs.items():
        if name is None:
            continue
        target = require_writable(name)
        for role, other in taken.items():
            if target == other or (target.exists() and other.exists() and target.samefile(other)):
                raise ValueError(f"{flag} {name} is the same file as {role}. Give another name.")
        taken[flag] = target


def questions_of(arguments: Namespace) -> Questions:
    """The further maps that the flags ask for."""
    return Questions.of(arguments.quantile, arguments.exceedance)


def check_map_output(path: str | None, places: Observations) -> None:
    """Raise now if the format of --out cannot hold values at these places."""
    if path is not None:
        check_format(places, path)


def save_figure(draw: Callable[[], "Figure"], path: str) -> None:
    """Draw a figure with no display, and write it atomically."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = draw()
    try:
        with replacing(path) as draft:
            figure.savefig(draft, dpi=150)
    finally:
        plt.close(figure)


def save_prediction(prediction: Prediction | Predictions, questions: Questions, path: str) -> None:
    """Write the format that the name asks for, and NetCDF if it asks for none."""
    if is_geotiff(path) or is_table(path):
        prediction.save(path, **questions._asdict())
    else:
        dataset = prediction.to_xarray(**questions._asdict())
        write_cf(dataset, each_prediction(prediction)[0].places, path)


def save_averages(averages: Mapping[str, Averages], thresholds: Numbers, path: str) -> None:
    """One table, whose columns begin with the variables' names if there are several."""
    import xarray as xr

    each = {name: table.to_xarray(thresholds=thresholds) for name, table in averages.items()}
    if len(each) > 1:
        each = {n: table.rename({key: f"{n}_{key}" for key in table}) for n, table in each.items()}
    polygons = next(iter(averages.values())).polygons
    write_regions(xr.merge(each.values(), combine_attrs="override"), polygons, path)


def predictions_json(
    named: Mapping[str, Prediction],
    averages: Mapping[str, Averages] | None = None,
    thresholds: Numbers = (),
) -> str:
    """How predictions went, for programs, by the names of their variables if there are several."""
    each = {name: _prediction_record(prediction) for name, prediction in named.items()}
    for name, table in (averages or {}).items():
        each[name]["averages"] = (
            table.to_xarray(thresholds=thresholds).to_dataframe().to_dict("index")
        )
    if len(each) == 1:
        return strict_json(*each.values())
    warnings = dict.fromkeys(message for result in named.values() for message in result.warnings)
    return strict_json({"variables": each, "warnings": list(warnings)})


def _prediction_record(prediction: Prediction) -> dict[str, object]:
    record: dict[str, object] = {
        "variable": prediction.field.labels and prediction.field.labels.name,
        "family": prediction.family and repr(prediction.family),
        "target": prediction.target,
        "transform": str(prediction.transform or "none"),
        "filled": int(prediction.filled.sum()),
        "draws": len(prediction.draws),
        "sd_error": float(prediction.sd_error),
        "iterations": int(prediction.iterations),
        "residual": float(prediction.residual),
        "warnings": list(prediction.warnings),
    }
    return record | (_choice_record(prediction.choice) if prediction.choice else {})


def _choice_record(choice: Choice) -> dict[str, object]:
    kernels = {label: repr(kernel) for label, kernel in choice.kernels.items()}
    return {"choice": choice._asdict() | {"kernels": kernels}}


def posterior_json(posterior: Posterior) -> str:
    """The content of the summary, for programs."""
    assert posterior.fit is not None
    fit, adjustment, units = posterior.fit, posterior.adjustment, parameter_units(posterior.fit)
    data, scales = fit.likelihood.field, fit.likelihood.scales
    summary = posterior.summary()
    parameters = {
        name: {**row, "estimate": fit.params[name], "units": units[name]}
        for name, row in summary.table.items()
    }
    return strict_json(
        {
            "parameters": parameters,
            "data": {
                "name": data.labels and data.labels.name,
                "shape": data.shape,
                "spacing": data.index_grid.spacing if data.gridded else None,
                "observed": scales.num_observed,
            }
            | ({"variables": data.names} if isinstance(data, Fields) else {})
            | ({"replicates": len(data.each)} if isinstance(data, Replicates) else {}),
            "kernel": repr(fit.space.template),
            "trend": _trend_record(fit.likelihood.trend),
            "transform": "; ".join(map(str, fit.transforms)) or "none",
            "coefficients": summary.coefficients,
            "likelihood": fit.likelihood.describe()[1],
            "taper": posterior.taper,
            "adjustment": adjustment.method if adjustment else "none",
            "priors": posterior.priors,
            "log_likelihood": fit.log_likelihood,
            "converged": fit.converged,
            "divergences": posterior.num_divergences,
            "notes": list(posterior.notes),
            "warnings": list(posterior.warnings),
        }
    )


def _trend_record(trend: Trend) -> object:
    if isinstance(trend, JointTrend):
        return list(map(_trend_record, trend.each))
    return "covariates" if isinstance(trend, np.ndarray) else trend


def strict_json(record: dict[str, object]) -> str:
    """JSON with null for NaN and infinity, which the standard lacks."""

    def finite(value: object) -> object:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(record), indent=2, allow_nan=False)
