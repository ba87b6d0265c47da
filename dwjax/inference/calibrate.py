"""The coverage study of Monahan and Boos, and of Cook, Gelman and Rubin, as the paper runs it."""

import dataclasses
import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from dwjax._runtime.checks import require_count, require_float64, warn, withholding_warnings
from dwjax._runtime.compilation import repeated, stage
from dwjax._runtime.keys import KeyLike, as_key, host_generator
from dwjax._runtime.progress import progress_bar, showing_progress
from dwjax._runtime.tracing import require_concrete
from dwjax.data.field import Field
from dwjax.data.fields import Fields
from dwjax.data.grid import Grid
from dwjax.data.kinds import Data, as_replicates
from dwjax.data.points import Points
from dwjax.data.replicates import Axis, Replicates
from dwjax.data.trend import trend_columns
from dwjax.inference.adjust.simulated import Simulator, user_source
from dwjax.inference.calibration import (
    LEVELS,
    Calibration,
    Record,
    append_record,
    begun_before_prewhitening,
    from_records,
    resume_journal,
)
from dwjax.inference.infer import Pipeline
from dwjax.inference.posterior import Posterior
from dwjax.inference.priors import Prior, Priors, check_priors, outline
from dwjax.inference.summary import scalar_draws
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.kernels.space_time import ordered_for
from dwjax.kernels.variables import GridLike, for_variables, grid_for
from dwjax.response.family import Family, require_family
from dwjax.response.propagation.space import latent_space
from dwjax.response.response import FamilyResponse, matched_family
from dwjax.spatial.layouts import gaussian_source
from dwjax.spatial.source import Source
from dwjax.whittle.taper import taper_weights

_USUAL_REPLICATES = 30
_FAILURES = (ValueError, ArithmeticError)


def calibrate(
    kernel: Kernel,
    grid: GridLike | Points,
    prior: Prior,
    *,
    num_replicates: int,
    key: KeyLike = 0,
    adjustment: str | Sequence[str | None] | None = "auto",
    family: Family | None = None,
    replicates: Axis | None = None,
    path: str | os.PathLike[str] | None = None,
    generator: Simulator | None = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Calibration:
    """Draw θ from the prior and a field from θ, run `infer`, and record where the truth fell.

    Args:
        kernel: Parameters that are left out are drawn and then estimated.
        grid: The lattice and its mask; or `Points`, whose values say only which are missing.
            For several variables: one grid for them all, a list of grids, or `Fields`. The known
            errors of a `Field`, `Fields` or `Points` are added to every replicate.
        prior: One for every free parameter, because the defaults depend on data.
        num_replicates: How many fields. The first ones do not depend on this number.
        key: A JAX key or an integer.
        adjustment: One of `infer`'s, or several to compare on the same fields and fits.
        family: As in `infer`. Each field is then the latent one, and the values are drawn given it.
        replicates: As in `infer`. The grid is then that of the whole stack, and each of the
            `num_replicates` repeats draws a new stack. A `generator` still makes one field.
        path: A file that gets each replicate as it ends. A second call resumes from it, or extends
            it, with the same result as an unbroken run.
        generator: Makes the fields, as `generator(key, kernel)`. By default they come from the
            `simulator` option if there is one, and are otherwise Gaussian. With a family it makes
            the latent fields, which can so have a mean. If it makes whole numbers, those are the
            values themselves.
        limits: For some names, the lowest and highest truth to try. Others are skipped and counted.
        progress: Whether to show a progress bar. By default, in a terminal or notebook.
        options: Any other option of `infer`, such as `trend`, `taper` or `num_simulations`.
            The last may map adjustments to numbers, as in `{"C2": 100}`.
    """
    require_float64()
    require_concrete("calibrate", kernel, grid, key)
    count, key = require_count("num_replicates", num_replicates), as_key(key)
    places = ordered_for(_as_data(grid, require_kernel(kernel), replicates), kernel)
    kernel = for_variables(kernel, len(places.variables), places.num_axes)
    study = _Study.checked(kernel, places, prior, adjustment, family, generator, limits, options)
    file, writing = None if path is None else Path(path), jax.process_index() == 0
    if file and begun_before_prewhitening(file) and "prewhiten" not in options:
        study = dataclasses.replace(
            study, pipeline=dataclasses.replace(study.pipeline, prewhiten=False)
        )
    records = resume_journal(file, study.header(key), writing=writing)[:count] if file else []
    with showing_progress(progress), progress_bar("replicates", count, len(records)) as bar:
        for index in range(len(records), count):
            # A replicate's warnings are not issued, because its record notes that it had some.
            with showing_progress(False), repeated(_USUAL_REPLICATES), withholding_warnings():
                records.append(study.replicate(jax.random.fold_in(key, index)))
            if file and writing:
                append_record(file, records[-1])
            bar.update()
    result = from_records(list(study.space.names), list(study.adjustments), records)
    warn(
        f"With adjustment {method}, {len(failures)} of {count} replicates failed, and are not in "
        f"its results. The first: {next(iter(failures.values()))}"
        for method, failures in result.failures.items()
        if failures
    )
    return result


@dataclasses.dataclass(frozen=True)
class _Study:
    pipeline: Pipeline
    space: ParameterSpace
    priors: Priors
    places: Data
    adjustments: tuple[str, ...]
    generator: Simulator | None
    limits: dict[str, tuple[float, float]]
    family: Family | None = None

    @classmethod
    def checked(
        cls,
        kernel: Kernel,
        places: Data,
        prior: Prior,
        adjustment: str | Sequence[str | None] | None,
        family: Family | None,
        generator: Simulator | None,
        limits: Mapping[str, tuple[float, float]] | None,
        options: dict,
    ) -> "_Study":
        """Bad options raise here, once, and are never counted as failed replicates."""
        known = [field.name for field in dataclasses.fields(Pipeline)][2:]
        if unknown := sorted(set(options) - set(known)):
            raise TypeError(f"Unknown option {', '.join(unknown)}. infer's are {', '.join(known)}.")
        pipeline = Pipeline(kernel, prior, **options)
        several = [adjustment] if isinstance(adjustment, str | None) else adjustment
        adjustments = tuple(dict.fromkeys(method or "none" for method in several))
        if not adjustments:
            raise ValueError("Give at least one adjustment.")
        for method in adjustments:
            pipeline.check(places, method, family and require_family(family))
            if family is not None:
                pipeline.check_for_family(places, method)
        family = None if family is None else matched_family(places, family)
        space = latent_space(kernel, family, (1.0,) * places.num_axes)
        pipeline.likelihood_for(places, adjustments[0])
        trend = places.resolve_trend(pipeline.trend).trend
        whole = places.whole if isinstance(places, Replicates) else places
        trend_columns(whole.index_grid, whole.trend_on_index_grid(trend))
        if not pipeline.leaves_taper:
            taper_weights(places.index_grid, pipeline.taper)
        priors = check_priors(prior, space, places.num_axes)
        if missing := set(space.names).difference(*priors.groups):
            raise ValueError(
                f"θ is drawn from the prior: give one for {', '.join(sorted(missing))}."
            )
        if unknown := sorted(set(limits or ()) - set(space.names)):
            raise ValueError(
                f"limits names {', '.join(unknown)}; the parameters are {space.names}."
            )
        generator = generator or pipeline.simulator
        limits = dict(limits or {})
        return cls(pipeline, space, priors, places, adjustments, generator, limits, family)

    def header(self, key: Array) -> Record:
        """All that decides the results, so that a file cannot be resumed as another study."""
        settings = {
            field.name: getattr(self.pipeline, field.name) for field in dataclasses.fields(Pipeline)
        }
        # NumPyro orders a distribution's leaves differently in each process.
        priors = [
            (
                site,
                outline(prior),
                sorted(map(_fingerprint, map(np.asarray, jax.tree.leaves(prior)))),
            )
            for site, prior in self.priors.sites().items()
        ]
        settings |= {
            "kernel": (repr(self.pipeline.kernel), jax.tree.leaves(self.pipeline.kernel)),
            "prior": priors,
            "grid": _layout(self.places),
            "prewhiten": self.pipeline.prewhitens,
            "likelihood": self.pipeline.likelihood_for(self.places, self.adjustments[0]),
            "generator": self.generator,
            "limits": self.limits,
            "key": jax.random.key_data(key),
        }
        if self.places.errors is not None:
            settings["errors"] = self.places.observed_errors
        if (family := self.family) is not None:
            arguments = [getattr(family, name) for name in family.varies]
            settings["family"] = repr(family), np.nan_to_num(arguments)
        named = {"names": list(self.space.names), "adjustments": list(self.adjustments)}
        return named | {name: _fingerprint(value) for name, value in settings.items()}

    def _source(self, kernel: Kernel) -> tuple[Source, list[str]]:
        if self.generator is not None:
            return user_source(self.places, kernel, self.generator), []
        return gaussian_source(self.places, kernel)

    def replicate(self, key: Array) -> Record:
        truth_key, field_key, key = jax.random.split(key, 3)
        drawn = jax.device_get(_draw(self.priors, truth_key))
        truth = {name: float(drawn[name]) for name in self.space.names}
        record: Record = {"truth": _rounded(list(truth.values()))}
        if not all(low <= truth[name] <= high for name, (low, high) in self.limits.items()):
            return record
        if np.isnan(self.space.vector_of({n: np.array(x) for n, x in truth.items()})).any():
            return record  # these correlations are not valid together, and the posterior omits them
        try:
            source, problems = self._source(self.space.with_params(truth))
            values = np.asarray(_first_of_pair(source, field_key))
            if not np.isfinite(values[self.places.mask]).all():
                raise ValueError("The simulated field is not finite at every observed cell.")
            data = self.places.with_values(np.where(self.places.mask, values, np.nan))
            if self.family is not None:
                data = _observed(data, self.family.given(truth), field_key)
                response = FamilyResponse.of(data, self.family)
                posterior = self.pipeline.family_posterior(data, response, key)
                outcome = _outcome(posterior, truth, problems)
                return record | {"taper": "none", "posteriors": {"auto": outcome}}
            fit = self.pipeline.fit(data, key, self.adjustments[0])
        except _FAILURES as error:
            return record | {"posteriors": {m: {"error": str(error)} for m in self.adjustments}}

        outcomes: dict[str, Record] = {}
        for method in self.adjustments:
            try:
                posterior = self.pipeline.posterior(fit, method, key)
            except _FAILURES as error:
                outcomes[method] = {"error": str(error)}
                continue
            outcomes[method] = _outcome(posterior, truth, problems)
        return record | {"taper": fit.likelihood.taper, "posteriors": outcomes}


def _outcome(posterior: Posterior, truth: dict[str, float], problems: list[str]) -> Record:
    scalars = scalar_draws(posterior.draws)
    draws = np.stack([scalars[name].ravel() for name in truth])
    low, high = (np.quantile(draws, 0.5 + sign * np.array(LEVELS), axis=1) for sign in (-0.5, 0.5))
    return {
        "ranks": _rounded(np.mean(draws < np.c_[list(truth.values())], axis=1)),
        "widths": _rounded((high - low).T, digits=3),
    } | ({"warned": True} if problems or posterior.warnings else {})


def _observed(latent: Data, family: Family, key: Array) -> Data:
    """Values of the family, given the latent field. Whole numbers are taken to be those already."""
    values, mask = latent.values.copy(), latent.mask
    if np.any(values[mask] % 1):
        generator = host_generator(jax.random.fold_in(key, 1))
        values[mask] = family.of_rows(np.flatnonzero(mask)).simulate(values[mask], generator)
    return latent.with_values(values)


def _as_data(grid: GridLike | Points, kernel: Kernel, replicates: Axis | None) -> Data:
    if replicates is not None:
        if isinstance(grid, Grid):
            grid = Field(np.zeros(grid.shape), grid.spacing, grid.mask)
        return as_replicates(grid, replicates)  # type: ignore[arg-type]
    if isinstance(grid, Data):
        return grid
    each = [Field(np.zeros(g.shape), g.spacing, g.mask) for g in grid_for(kernel, grid).each]
    names = grid if isinstance(grid, Mapping) else map(str, range(len(each)))
    return Fields(dict(zip(names, each, strict=True))) if len(each) > 1 else each[0]


def _layout(places: Data) -> tuple:
    if isinstance(places, Points):
        return places.coordinates, places.geographic, places.mask
    if isinstance(places, Replicates):
        return places.axis, *_layout(places.whole)
    return places.grid.shape, places.grid.spacing, places.grid.mask


@stage()
def _draw(priors: Priors, key: Array) -> dict[str, Array]:
    keys = jax.random.split(key, len(priors.distributions))
    return priors.named(
        [prior.sample(k) for prior, k in zip(priors.distributions, keys, strict=True)]
    )


@stage()
def _first_of_pair(source: Source, key: Array) -> Array:
    return source.sample_pair(key)[0]


def _rounded(values: Any, digits: int = 6) -> Any:
    """Round, to keep the file small. Results use these numbers too, so a resumed run matches."""
    return (
        [_rounded(v, digits) for v in values] if np.ndim(values) else float(f"{values:.{digits}g}")
    )


def _fingerprint(value: Any) -> str:
    """A plain value as text; anything else as a digest. A function is known only by its name."""
    if isinstance(value, str | int | float | None):
        return str(value)
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(value):
        if callable(leaf):
            leaf = getattr(leaf, "__qualname__", type(leaf).__qualname__)
        digest.update(leaf.encode() if isinstance(leaf, str) else np.asarray(leaf, "<f8").tobytes())
    if isinstance(value, Mapping):
        digest.update(" ".join(sorted(value)).encode())
    return digest.hexdigest()[:16]
