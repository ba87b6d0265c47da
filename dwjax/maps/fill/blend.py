"""One predictive distribution from several models' forecasts, fitted to held-out cells.

The mean is an average of theirs, with weights that depend on how deep in a gap a cell lies. The sd
follows one model's sd s and local roughness r:

    log sd = a + b log s + c log r.

A hidden value that has a known error is scored with that error's variance added to the sd².
"""

from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from dwjax.maps.fill.candidate import HoldOut
from dwjax.response.marginals import Marginals
from dwjax.response.transforms import Transform

_DEPTHS = 3  # at which weights are fitted: more follow the depth better, and are noisier
_RESAMPLINGS = 64  # of the tiles, over which the weights are averaged: more are steadier and slower
# The powers b and c have normal priors with this precision, on a scale where each held-out tile
# counts as one observation. That of b is centred on 1,
_SHRINKAGE = 0.5
_USUAL_POWER = 0.5  # and that of c here.
# Where known errors hide the field, a is held near 0 by a prior with up to this precision, on a
# scale where each held-out value counts as one observation.
_TRUST_IN_THE_MODEL = 16
_STEPS = 25  # of Fisher scoring for a, b and c
_DAMPING = 0.7  # of each step, which slows it and keeps heavy tails from making it overshoot
_LEAST_WEIGHT = 0.03  # a model with less weight is dropped, which saves kriging with it
_GROUPS = 4  # of tiles, for cross-fitting: each costs a blend, and more leave out less at a time
# The errors on an uneven map have heavy tails, so its sd is widened until the 95% intervals cover
# this share of the held-out values. Real gaps are covered about half a point less.
_UNEVEN_COVERAGE = 0.955
# A few folds give local kernels less weight than they earn in real gaps. So up to this share of the
# other models' weight is moved to them. `benchmarks.maps.filling halves` scores the three settings.
_LOCAL_SHARE = 0.4
_TOLERATED_LOSS = 1.04  # the most by which that move may multiply the held-out squared error
_HALF_WIDTH = NormalDist().inv_cdf(0.975)  # of a 95% interval, in sds


class HeldOutForecasts(NamedTuple):
    """Hidden values, along the last axis of each array.

    `forecasts` has shape `(model, 3, value)`: each model's mean, sd and local roughness. `known` is
    the sd of each value's known error, or zero.
    """

    truth: np.ndarray
    weights: np.ndarray
    tiles: np.ndarray
    forecasts: np.ndarray
    known: np.ndarray

    @classmethod
    def of(cls, hold_out: HoldOut, transform: Transform, forecasts: np.ndarray) -> Self:
        """A hold-out's values on the scale of a transform, with forecasts on that scale."""
        truth, errors = hold_out.truth, transform.errors(hold_out.truth, hold_out.errors)
        return cls(transform.forward(truth), hold_out.weights, hold_out.tiles, forecasts, errors)

    @property
    def worth(self) -> np.ndarray:
        """The weights, lowered for values whose known errors hide what the models miss."""
        return self.weights / (1 + (self.known / self.forecasts[:, 1].mean(0).clip(1e-300)) ** 2)

    def where(self, chosen: np.ndarray) -> "HeldOutForecasts":
        """Some of the cells."""
        return HeldOutForecasts(*(array[..., chosen] for array in self))


class Blend(NamedTuple):
    """A rule that combines forecasts.

    Attributes:
        depths: Rising values of the first model's log sd, which is the measure of depth.
        weights: At each of them, the weight of each model's mean.
        leader: The model that gives the sd its shape.
        coefficients: a, b and c.
    """

    depths: np.ndarray
    weights: np.ndarray
    leader: int
    coefficients: np.ndarray

    def __call__(self, forecasts: np.ndarray) -> np.ndarray:
        """The mean and the sd, as rows. Only the `needed` models are read."""
        sd = np.exp(self.coefficients @ _features(forecasts[self.leader]))
        return np.array([_mean(self.depths, self.weights, forecasts), sd])

    def scaled(self, factor: float) -> "Blend":
        """The same rule for a field, and so for forecasts, that are multiplied by this factor."""
        shift = np.log(factor)
        intercept = np.array([(1 - self.coefficients[1]) * shift, 0, 0])
        return self._replace(depths=self.depths + shift, coefficients=self.coefficients + intercept)

    @property
    def needed(self) -> set[int]:
        """The models that it uses."""
        return {0, self.leader, *np.flatnonzero(self.weights.any(0)).tolist()}

    @property
    def uses_local_variance(self) -> bool:
        """Whether the sd follows the local roughness."""
        return bool(self.coefficients[2])


def fit_blend(
    held: HeldOutForecasts, generator: np.random.Generator, uneven: bool = False
) -> Blend:
    """The blend that would have predicted these cells best.

    If `uneven`, the last model is that of local kernels, and the values have no known errors.
    """
    log_sds = _features(held.forecasts[0])[1]
    # The depths are quantiles of the sd. A value's CRPS grows with its sd, so weighting by the sd
    # lets each depth stand for an equal share of the total CRPS.
    shares = (np.arange(_DEPTHS) + 0.5) / _DEPTHS
    depths = np.unique(
        np.quantile(
            log_sds,
            shares,
            weights=held.worth * np.exp(log_sds - log_sds.max()),
            method="inverted_cdf",
        )
    )
    nearby = (held._replace(weights=held.weights * near) for near in _nearness(depths, log_sds))
    weights = np.array([_stacked(cells, generator, uneven) for cells in nearby])
    errors = held.truth - _mean(depths, weights, held.forecasts)
    blends = [
        Blend(depths, weights, model, _calibrated(errors, _features(forecast), held, local))
        for model, forecast in enumerate(held.forecasts)
        for local in (False, True)
    ]

    def crps(blend: Blend) -> float:
        sds = np.hypot(blend(held.forecasts)[1], held.known)
        return float(np.average(Marginals(0 * sds, sds).crps(errors), weights=held.weights))

    best = min(blends, key=crps)
    if uneven:
        sizes = np.abs(errors) / best(held.forecasts)[1] / _HALF_WIDTH
        widening = np.quantile(sizes, _UNEVEN_COVERAGE, weights=held.weights, method="inverted_cdf")
        best.coefficients[0] += np.log(max(widening, 1))
    return best


def cross_fitted(
    held: HeldOutForecasts, generator: np.random.Generator, uneven: bool
) -> np.ndarray:
    """The mean and the sd in each group of tiles, from a blend that was fitted to the others."""
    _, groups = np.unique(held.tiles, return_inverse=True)
    groups = groups % _GROUPS if groups.any() else np.arange(len(groups)) % _GROUPS
    forecast = np.empty((2, len(groups)))
    for left_out in (groups == group for group in np.unique(groups)):
        blend = fit_blend(held.where(~left_out), generator, uneven)
        forecast[:, left_out] = blend(held.forecasts[..., left_out])
    return forecast


def restrained(
    blended: np.ndarray, stationary_sd: np.ndarray, transform: Transform, values: np.ndarray
) -> np.ndarray:
    """A blend's mean and sd, with a limit on how far local roughness may raise the sd.

    At a sharp edge the sd can be many times the stationary one. On a log scale, so large an sd
    gives a back-transformed mean far above all the data. So the sd is lowered, though not below the
    stationary one, until the 95% interval passes the observed `values` by at most their range.
    """
    (mean, sd), extremes = blended, np.array([values.min(), values.max()])
    lowest, highest = transform.forward(2 * extremes - extremes[::-1])
    # A mean beyond the data counts as at their extreme, so that its interval keeps some width.
    inside = np.clip(mean, *transform.forward(extremes))
    # An end that is outside the transform's domain is NaN, and sets no limit.
    room = np.nan_to_num(np.fmin(highest - inside, inside - lowest), nan=np.inf)
    return np.array([mean, np.minimum(sd, np.maximum(room / _HALF_WIDTH, stationary_sd))])


def _nearness(depths: np.ndarray, log_sds: np.ndarray) -> np.ndarray:
    return np.array([np.interp(log_sds, depths, unit) for unit in np.eye(len(depths))])


def _mean(depths: np.ndarray, weights: np.ndarray, forecasts: np.ndarray) -> np.ndarray:
    used, nearness = weights.any(0), _nearness(depths, _features(forecasts[0])[1])
    return np.sum(weights[:, used].T @ nearness * forecasts[used, 0], axis=0)


def _stacked(held: HeldOutForecasts, generator: np.random.Generator, uneven: bool) -> np.ndarray:
    """The weights, non-negative and summing to 1, whose average of the means errs least.

    They are averaged over a Bayesian bootstrap of the tiles, which makes them less noisy.
    """
    from scipy.optimize import nnls

    # Divided by the sd, a squared error has about the weight that it has in the CRPS.
    scales = np.sqrt(held.worth / held.forecasts[:, 1].mean(0))
    errors = (held.truth - held.forecasts[:, 0]) * scales
    moments = np.array(
        [(part := errors[:, held.tiles == tile]) @ part.T for tile in np.unique(held.tiles)]
    )
    count, total = len(errors), np.zeros(len(errors))
    for shares in generator.dirichlet(np.ones(len(moments)), _RESAMPLINGS):
        matrix = np.tensordot(shares, moments, 1)
        root = np.linalg.cholesky(matrix / (np.trace(matrix) or 1) + 1e-9 * np.eye(count))
        # The minimum of wᵀMw - 2 Σw over w ≥ 0 is in proportion to that of wᵀMw on the simplex.
        weights = nnls(root.T, np.linalg.solve(root, np.ones(count)))[0]
        total += weights / weights.sum() / _RESAMPLINGS
    if uneven:
        moved = total + np.outer(np.linspace(0, _LOCAL_SHARE, 21), np.eye(count)[-1] - total)
        losses = np.einsum("si,ij,sj->s", moved, moments.sum(axis=0), moved)
        total = moved[np.flatnonzero(losses <= _TOLERATED_LOSS * losses[0]).max(initial=0)]
    total[total < _LEAST_WEIGHT] = 0
    return total / total.sum()


def _features(forecast: np.ndarray) -> np.ndarray:
    _, sd, roughness = forecast
    return np.array([np.ones(len(sd)), np.log(np.maximum(sd, 1e-300)), np.log(roughness)])


def _calibrated(
    errors: np.ndarray, features: np.ndarray, held: HeldOutForecasts, local: bool
) -> np.ndarray:
    """The mode of (a, b, c) for normal errors, by Fisher scoring. c is 0 unless `local`."""
    size, weights = 2 + local, held.weights / held.weights.sum()
    centre = weights @ features[1]
    design = features[:size] - np.array([0, centre, 0])[:size, None]
    prior = np.array([0, 1, 1])[:size] * _SHRINKAGE / len(np.unique(held.tiles))
    start = np.array([centre, 1, _USUAL_POWER])[:size]
    prior[0] = _TRUST_IN_THE_MODEL * (1 - held.worth.sum() / held.weights.sum()) / len(errors)
    mode = start.copy()
    for _ in range(_STEPS):
        precisions = np.exp(-2 * mode @ design)
        shares = 1 / (1 + held.known**2 * precisions)  # of each variance, that the sd accounts for
        misfits = shares * (errors**2 * precisions * shares - 1)
        score = design @ (weights * misfits) - prior * (mode - start)
        information = 2 * (design * weights * shares**2) @ design.T + np.diag(prior)
        mode += np.clip(np.linalg.solve(information, score), -0.5, 0.5) * _DAMPING
    return np.append(mode[0] - mode[1] * centre, [*mode[1:], 0.0][:2])
