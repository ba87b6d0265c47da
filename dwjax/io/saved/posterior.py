"""The saved file as a whole: its version, its groups, and what can be wrong with it."""

import json
import numbers
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from dwjax._runtime.checks import require_float64
from dwjax._runtime.threads import NETCDF_LOCK
from dwjax.inference.fit import Fit
from dwjax.inference.posterior import Posterior
from dwjax.inference.summary import Coefficient, scalar_draws
from dwjax.io.netcdf_output import legal_names, write_netcdf
from dwjax.io.saved.estimates import (
    adjustment_from,
    adjustment_groups,
    fit_from,
    fit_group,
    optional_float,
    transforms_from,
)
from dwjax.io.saved.field import field_from, field_group
from dwjax.io.saved.model import (
    is_built_in,
    kernel_from,
    kernel_record,
    likelihood_from,
    likelihood_group,
)
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.variables import for_variables
from dwjax.response.propagation.space import latent_space
from dwjax.response.transforms import transformed

FORMAT = 6
_SAME_LOG_LIKELIHOOD = 0.01


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    """Write a NetCDF file that `load` and ArviZ open. If that fails, `path` is left as it was."""
    import xarray as xr

    groups = arviz_groups(posterior) | {"diagnostics": _diagnostics_group(posterior)}
    if (fit := posterior.fit) is not None:
        groups["observed_data"] = field_group(fit.data)
        groups["likelihood"] = likelihood_group(fit.likelihood)
        groups["fit"] = fit_group(fit)
    if posterior.adjustment is not None:
        groups |= adjustment_groups(posterior.adjustment)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {
        "dwjax_format": FORMAT,
        "dwjax_version": installed_version(),
        "dwjax_groups": " ".join(groups),
    }
    with NETCDF_LOCK:
        write_netcdf(tree, path)


def load(path: str | os.PathLike[str], *, kernel: Kernel | None = None) -> Posterior:
    """Open a file from `Posterior.save`, with its data, fit and adjustment. No code in it is run.

    Args:
        path: The file.
        kernel: Needed only if the kernel had a class of your own: the whole kernel, as you gave it
            to `infer` or `fit`. It is checked against the file.
    """
    require_float64()
    file = Path(path).expanduser()
    with NETCDF_LOCK:
        groups = _read_groups(file)
    fit = _fit(file, groups, kernel) if "fit" in groups else None
    if fit is None and kernel is not None:
        raise ValueError(f"{file} is from sample_model, and has no kernel. Leave `kernel` out.")
    with _explaining_damage(file):
        stored, diagnostics = groups["posterior"], groups["diagnostics"]
        names = json.loads(stored.attrs["names"])
        draws = {name: stored[variable].values for name, variable in names.items()}
        r_hat, ess = (
            dict(zip(scalar_draws(draws), diagnostics[column].values.tolist(), strict=True))
            for column in ("r_hat", "ess")
        )
        return Posterior(
            draws=draws,
            statistics={str(name): x.values for name, x in groups["sample_stats"].items()},
            r_hat=r_hat,
            ess=ess,
            fit=fit,
            adjustment=adjustment_from(groups, fit) if fit and "adjustment" in groups else None,
            interpolation_error=optional_float(diagnostics.attrs.get("interpolation_error")),
            coefficients={
                name: Coefficient(*pair)
                for name, pair in json.loads(diagnostics.attrs.get("coefficients", "{}")).items()
            },
            priors=json.loads(diagnostics.attrs["priors"]),
            sampler=diagnostics.attrs["sampler"],
            warnings=tuple(json.loads(diagnostics.attrs["warnings"])),
        )


def _diagnostics_group(posterior: Posterior) -> Any:
    import xarray as xr

    scalars = list(scalar_draws(posterior.draws))
    columns = {"r_hat": posterior.r_hat, "ess": posterior.ess}
    attrs: dict[str, Any] = {
        "sampler": posterior.sampler,
        "priors": json.dumps(posterior.priors),
        "coefficients": json.dumps(posterior.coefficients),
        "warnings": json.dumps(posterior.warnings),
    }
    if posterior.interpolation_error is not None:
        attrs["interpolation_error"] = float(posterior.interpolation_error)
    arrays = {
        key: ("scalar", [column[name] for name in scalars]) for key, column in columns.items()
    }
    return xr.Dataset(arrays, {"scalar": scalars}, attrs)


def _read_groups(file: Path) -> dict[str, Any]:
    """Every group in memory, so that the file is closed and may be replaced."""
    import xarray as xr
    from netCDF4 import Dataset

    if not file.is_file():
        raise FileNotFoundError(f"{file} is not a file that exists. Check the path.")
    with file.open("rb") as stream:
        if not b"\x89HDF".startswith(stream.read(4)):
            raise _foreign(file)
    with _explaining_damage(file), Dataset(file.resolve()) as root:
        attrs = dict(root.__dict__)
    if not isinstance(version := attrs.get("dwjax_format"), numbers.Integral) or int(version) < 1:
        raise _foreign(file)
    if int(version) > FORMAT:
        raise ValueError(
            f"{file} has format {version}, from dwjax {attrs.get('dwjax_version')}, and this "
            f"release reads up to format {FORMAT}. Upgrade dwjax."
        )
    decoding: dict[str, Any] = {
        "decode_times": xr.coders.CFDatetimeCoder(time_unit="s"),
        "decode_timedelta": xr.coders.CFTimedeltaCoder(decode_via_units=False),
    }
    with (
        _explaining_damage(file),
        xr.open_datatree(file.resolve(), engine="netcdf4", **decoding) as tree,
    ):
        # The file lists its groups, so that a lost one is an error and is not silently skipped.
        return {name: tree[name].to_dataset().load() for name in attrs["dwjax_groups"].split()}


def _fit(file: Path, groups: dict[str, Any], given: Kernel | None) -> Fit:
    with _explaining_damage(file):
        record, text = json.loads(groups["fit"].attrs["kernel"]), groups["fit"].attrs["kernel_text"]
        built_in, data = is_built_in(record), field_from(groups["observed_data"])
    if given is None and not built_in:
        raise ValueError(
            f"{file} was made with the kernel {text}, and a file holds no code for a class of your "
            f"own. In Python, define it and call `dwjax.load(path, kernel={text})`. ArviZ's "
            "`from_netcdf` opens the draws without it."
        )
    if given is not None and len(data.variables) > 1:
        given = for_variables(require_kernel(given), len(data.variables), data.num_axes)
    if given is not None and kernel_record(require_kernel(given)) != record:
        raise ValueError(
            f"{file} was made with the kernel {text}, not {given!r}. Pass it as it was before the "
            "fit, with exactly the same fixed values."
        )
    with _explaining_damage(file):
        transforms = transforms_from(groups["fit"])
        likelihood = likelihood_from(groups["likelihood"], transformed(data, transforms))
        template = kernel_from(record) if given is None else given
        space = latent_space(template, likelihood.family, likelihood.scales.steps)
        fit = fit_from(groups["fit"], likelihood, space)
        fit = replace(fit, transforms=transforms, original=data) if transforms else fit
    if not built_in and likelihood.family is None:
        # A class can keep its name and parameters while its formula changes.
        value = float(likelihood.log_prob(fit.kernel))
        if abs(value - fit.log_likelihood) > _SAME_LOG_LIKELIHOOD:
            raise ValueError(
                f"{given!r} has changed since {file} was saved: the log likelihood at the estimate "
                f"was {fit.log_likelihood:.2f}, and is now {value:.2f}. Restore it, or fit again."
            )
    return fit


def _foreign(file: Path) -> ValueError:
    return ValueError(
        f"{file} is not a posterior saved by dwjax. To open a data file, use dwjax.read, or "
        "`dwjax infer` on the command line."
    )


@contextmanager
def _explaining_damage(file: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        cause = f"{error} is absent or unknown" if isinstance(error, KeyError) else error
        raise OSError(
            f"{file} is truncated or damaged ({getattr(error, 'strerror', None) or cause}). Copy "
            "it again, or save the posterior again."
        ) from error


def installed_version() -> str:
    """That of dwjax."""
    try:
        return metadata.version("dwjax")
    except metadata.PackageNotFoundError:  # run from a checkout that is not installed
        return "unknown"


# A posterior's draws in ArviZ's layout.

_SAMPLE_DIMS = ("chain", "draw")


def to_arviz(posterior: Posterior) -> Any:
    """The draws and their statistics as a `DataTree`, or before ArviZ 1 as `InferenceData`."""
    import arviz
    import xarray as xr

    tree = xr.DataTree.from_dict(arviz_groups(posterior))
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def arviz_groups(posterior: Posterior) -> dict[str, Any]:
    """The Datasets "posterior" and "sample_stats". An array site `b` has axes `b_dim_0`, ..."""
    import xarray as xr

    def dataset(arrays: dict[str, Any], **attrs: str) -> Any:
        data = xr.Dataset(arrays, attrs={"inference_library": "dwjax", **attrs})
        return data.assign_coords({dim: np.arange(size) for dim, size in data.sizes.items()})

    names = legal_names(posterior.draws, _SAMPLE_DIMS)
    variables = {}
    for name, draws in posterior.draws.items():
        axes = (f"{names[name]}_dim_{axis}" for axis in range(draws.ndim - 2))
        dims = (*_SAMPLE_DIMS, *legal_names(axes, names.values()).values())
        variables[names[name]] = (dims, np.array(draws))
    return {
        "posterior": dataset(variables, names=json.dumps(names)),
        "sample_stats": dataset(
            {name: (_SAMPLE_DIMS, np.array(x)) for name, x in posterior.statistics.items()}
        ),
    }
