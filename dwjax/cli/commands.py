"""The commands. Each returns what goes to standard output, and its docstring is its help."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from dwjax import datasets, plot
from dwjax._runtime.checks import warn
from dwjax.cli.console import Console
from dwjax.cli.covariates import read_trend, read_trend_at, where_known
from dwjax.cli.expressions import parse_kernel, parse_priors, read_family
from dwjax.cli.outputs import (
    check_map_output,
    check_outputs,
    posterior_json,
    predictions_json,
    questions_of,
    save_averages,
    save_figure,
    save_prediction,
)
from dwjax.cli.reading import read_data, read_places, read_region, read_regions
from dwjax.cli.scenes import USUAL_DRAWS, fill_in_tiles, fill_values_whole, goes_in_tiles
from dwjax.data.kinds import Data, as_replicates
from dwjax.data.replicates import Replicates
from dwjax.inference.infer import infer as infer_posterior
from dwjax.inference.posterior import Posterior
from dwjax.io.saved import load
from dwjax.kernels.isotropic import RationalQuadratic
from dwjax.maps.fill.fill import fill as fill_field
from dwjax.maps.joint_result import Predictions, with_warnings
from dwjax.maps.predict import predict as predict_field
from dwjax.maps.result import Prediction
from dwjax.response.censored import with_censoring

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PREWHITEN: dict[str, bool | str] = {"auto": "auto", "yes": True, "no": False}


def infer(arguments: Namespace, console: Console) -> str:
    """Find the posterior of a kernel's parameters from a data file."""
    check_outputs(arguments, is_map=False)
    given_data = read_data(arguments)
    field, family = with_censoring(given_data, read_family(arguments))
    field = as_replicates(field, arguments.replicates)
    trend = read_trend(arguments, field)
    kernel = parse_kernel(arguments.kernel, field.num_axes, len(field.variables))
    given = {name: value for name, value in vars(arguments).items() if name.startswith("num_")}
    if arguments.prior:
        given["prior"] = parse_priors(arguments.prior, field.num_axes)
    console.step(f"Fitting {kernel!r} to {_described(given_data if family else field)}")
    posterior = infer_posterior(
        field,
        kernel,
        trend=trend,
        transform=arguments.transform,
        family=family,
        taper=arguments.taper,
        prewhiten=PREWHITEN[arguments.prewhiten],
        likelihood=arguments.likelihood,
        adjustment=arguments.adjustment,
        key=arguments.seed,
        init=arguments.init,
        **given,
    )
    return _deliver(posterior, arguments, console)


def predict(arguments: Namespace, console: Console) -> str:
    """Fill the gaps in the data of a saved posterior."""
    _check_map_outputs(arguments)
    posterior = load(arguments.file)
    if posterior.fit is None:
        raise ValueError(f"{arguments.file} is from sample_model, so it holds no field to fill.")
    warn(posterior.warnings)
    field = posterior.fit.data
    if isinstance(field, Replicates):
        if arguments.at or arguments.average:
            raise ValueError("--at and --average are for one field, and these are replicates.")
        field = field.whole
    at = read_places(arguments, field)
    check_map_output(arguments.out, at or field)
    regions = read_regions(arguments, at or field)
    detrended = posterior.fit.likelihood.detrended
    trend_at = read_trend_at(arguments, field, at, detrended.covariate_names)
    region = where_known(field, detrended.trend) if at is None else None
    console.step(f"Predicting {_described(field)}")
    prediction = predict_field(
        field,
        posterior,
        at=at,
        key=arguments.seed,
        num_draws=arguments.draws,
        target=arguments.target,
        trend_at=trend_at,
        region=where_known(at, trend_at) if at and trend_at else region,
    )
    return _deliver_map(prediction, regions, arguments, console)


def fill(arguments: Namespace, console: Console) -> str:
    """Fill the gaps in a data file, with models chosen and checked on held-out gaps."""
    if arguments.values_only and (arguments.quantile or arguments.exceedance or arguments.average):
        raise ValueError("--values-only takes no --quantile, --exceedance or --average.")
    if goes_in_tiles(arguments):
        return fill_in_tiles(arguments, console)
    if not arguments.values_only:
        _check_map_outputs(arguments)
        return _deliver_map(*_filled_whole(arguments, console), arguments, console)
    each = fill_values_whole(arguments, lambda flags: _filled_whole(flags, console)[0])
    console.step(f"Wrote {arguments.out}")
    if arguments.json:
        return predictions_json(each)
    return "\n".join(repr(with_warnings(result, ())) for result in each.values())


def _filled_whole(
    arguments: Namespace, console: Console
) -> tuple[Prediction | Predictions, dict[str, Any] | None]:
    """The prediction, and what to average it over."""
    field = read_data(arguments)
    at = read_places(arguments, field)
    check_map_output(arguments.out, at or field)
    trend, region = read_trend(arguments, field), read_region(arguments, at or field)
    trend_at = read_trend_at(arguments, field, at, tuple(trend) if isinstance(trend, dict) else ())
    known = where_known(at or field, trend_at or trend) if arguments.covariate else None
    if known is not None:
        region = known if region is None else region & known
    regions = read_regions(arguments, at or field)
    console.step(f"Filling {_described(field)}")
    draws = USUAL_DRAWS if arguments.draws is None else arguments.draws
    prediction = fill_field(
        field,
        at=at,
        trend=trend,
        trend_at=trend_at,
        transform=arguments.transform,
        family=read_family(arguments),
        as_numbers=arguments.as_numbers,
        key=arguments.seed,
        num_draws=draws,
        region=region,
    )
    warnings = tuple(dict.fromkeys([*console.warnings, *prediction.warnings]))
    return with_warnings(prediction, warnings), regions


def demo(arguments: Namespace, console: Console) -> str:
    """Fit a kernel to the land around Vancouver Island. Nothing is downloaded."""
    check_outputs(arguments, is_map=False)
    field = datasets.topography()
    console.step(
        f"Fitting the heights of the land around Vancouver Island, {field!r}.\n"
        "A single Matérn would be warned of a second scale and of uneven roughness, so this run "
        "takes --kernel rational_quadratic, which mixes many scales, and --adjustment robust."
    )
    kernel = RationalQuadratic()
    posterior = infer_posterior(field, kernel, adjustment="robust", key=arguments.seed)
    return _deliver(posterior, arguments, console)


def _described(data: Data) -> str:
    """With the variable's name, which the user may have left for the reader to find."""
    name = data.labels.name if data.labels and len(data.variables) == 1 else None
    return f"{name!r}, {data!r}" if name else repr(data)


def _check_map_outputs(arguments: Namespace) -> None:
    questions_of(arguments)
    if arguments.out is None and arguments.plot is None and arguments.average is None:
        raise ValueError("Say where the prediction goes, with --out FILE or --plot FILE.")
    check_outputs(arguments, is_map=True)


def _deliver_map(
    prediction: Prediction | Predictions,
    regions: dict[str, Any] | None,
    arguments: Namespace,
    console: Console,
) -> str:
    questions = questions_of(arguments)
    _write(
        arguments,
        console,
        partial(save_prediction, prediction, questions),
        lambda: plot.prediction(prediction, **questions._asdict())[0].figure,
    )
    named = {"": prediction} if isinstance(prediction, Prediction) else prediction
    averages = {}
    if regions is not None:
        averages = {
            name: result.average(**regions, key=arguments.seed) for name, result in named.items()
        }
    if arguments.average_out:
        save_averages(averages, questions.thresholds, arguments.average_out)
        console.step(f"Wrote {arguments.average_out}")
    if arguments.average_plot:
        [only] = averages.values()
        save_figure(lambda: plot.averages(only)[0].figure, arguments.average_plot)
        console.step(f"Wrote {arguments.average_plot}")
    if arguments.json:
        return predictions_json(named, averages, questions.thresholds)
    tables = (f"{name}\n{replace(result, warnings=())!r}" for name, result in averages.items())
    return "\n".join([repr(with_warnings(prediction, ())), *tables])


def _deliver(posterior: Posterior, arguments: Namespace, console: Console) -> str:
    # A doubt about the file, such as a likely fill value, is a doubt about the posterior too.
    warnings = tuple(dict.fromkeys([*console.warnings, *posterior.warnings]))
    posterior = replace(posterior, warnings=warnings)
    _write(arguments, console, posterior.save, lambda: plot.report(posterior))
    if arguments.json:
        return posterior_json(posterior)
    # The warnings have been given already, on standard error.
    return replace(posterior, warnings=()).summary()


def _write(
    arguments: Namespace,
    console: Console,
    save: Callable[[str], None],
    draw: Callable[[], "Figure"],
) -> None:
    if arguments.out:
        save(arguments.out)
        console.step(f"Wrote {arguments.out}")
    if arguments.plot:
        save_figure(draw, arguments.plot)
        console.step(f"Wrote {arguments.plot}")
