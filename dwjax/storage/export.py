"""A posterior's draws in ArviZ's layout."""

import json
from typing import Any

import numpy as np

from dwjax.sampling.posterior import Posterior
from dwjax.storage.netcdf_output import legal_names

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
