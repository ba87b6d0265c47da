"""One predictive distribution from several models' forecasts, fitted to held-out cells.

The mean is an average of theirs, with weights that depend on how deep in a gap a cell lies. The sd
follows one model's sd s and local roughness r:

    log sd = a + b log s + c log r.

A hidden value that has a known error is scored with that error's variance added to the sd².
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dwjax.response.marginals import Marginals
from dwjax.response.scores import gaussian_scores
from dwjax.response.transforms import Transform

_DEPTHS, _RESAMPLINGS = 3, 64
# The powers b and c have normal priors, centred on 1 and on `_USUAL_POWER`. Their precision is
# `_SHRINKAGE`, on a scale where each held-out tile counts as one observation.
_SHRINKAGE, _USUAL_POWER = 0.5, 0.5
# Where known errors hide the field, a is held near 0 by a prior with up to this precision, on a
# scale where each held-out value counts as one observation.
_TRUST_IN_THE_MODEL = 16
_STEPS, _DAMPING = 25, 0.7
_LEAST_WEIGHT = 0.03  # a model with less weight is dropped, which saves kriging with it
_GROUPS = 4
# The errors on an uneven map have heavy tails, so its sd is widened until the 95% intervals cover
# this share of the held-out values. Real gaps were found to be covered half a point less.
_UNEVEN_COVERAGE = 0.955
# In real gaps, local kernels were found to deserve more weight than a few folds give them. So up to
# this share of the other models' weight is moved to them, for as long as that multiplies the
# held-out squared error by no more than this factor.
_LOCAL_SHARE, _TOLERATED_LOSS = 0.4, 1.04
_HALF_WIDTH = NormalDist().inv_cdf(0.975)  # of a 95% interval, in sds


class HeldOut(NamedTuple):
    """Hidden values, along the last axis of each array.

    `forecasts` has shape `(model, 3, value)`: each model's mean, sd and local roughness. `known` is
    the sd of each value's known error, or zero.
    """

    truth: np.ndarray
    weights: np.ndarray
    tiles: np.ndarray
    forecasts: np.ndarray
    known: np.ndarray

    @property
    def worth(self) -> np.ndarray:
        """The weights, lowered for values whose known errors hide what the models miss."""
        return self.weights / (1 + (self.known / self.forecasts[:, 1].mean(0).clip(1e-300)) ** 2)

    def where(self, chosen: np.ndarray) -> "HeldOut":
        """Some of the cells."""
        return HeldOut(*(array[..., chosen] for array in self))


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

    def __call__(self, forecasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd. Only the `needed` models are read."""
        sd = np.exp(self.coefficients @ _features(forecasts[self.leader]))
        return _mean(self.depths, self.weights, forecasts), sd

    @property
    def needed(self) -> set[int]:
        """The models that it uses."""
        return {0, self.leader, *np.flatnonzero(self.weights.any(0)).tolist()}

    @property
    def uses_local_variance(self) -> bool:
        """Whether the sd follows the local roughness."""
        return bool(self.coefficients[2])


def fit_blend(held: HeldOut, generator: np.random.Generator, uneven: bool = False) -> Blend:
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
        return gaussian_scores(errors, sds, 0.95, held.weights)["crps"]

    best = min(blends, key=crps)
    if uneven:
        sizes = np.abs(errors) / best(held.forecasts)[1] / _HALF_WIDTH
        widening = np.quantile(sizes, _UNEVEN_COVERAGE, weights=held.weights, method="inverted_cdf")
        best.coefficients[0] += np.log(max(widening, 1))
    return best


def honest_forecasts(
    held: HeldOut,
    generator: np.random.Generator,
    transform: Transform,
    uneven: bool,
) -> Marginals:
    """Cross-validate the blend: forecast each group of tiles with a blend fitted to the others.

    `held` is on the scale of the transform.
    """
    _, groups = np.unique(held.tiles, return_inverse=True)
    groups = groups % _GROUPS if groups.any() else np.arange(len(groups)) % _GROUPS
    means, sds = np.empty((2, len(groups)))
    for left_out in (groups == group for group in np.unique(groups)):
        blend = fit_blend(held.where(~left_out), generator, uneven)
        means[left_out], sds[left_out] = blend(held.forecasts[..., left_out])
    return Marginals(means, np.hypot(sds, held.known), transform)


def _nearness(depths: np.ndarray, log_sds: np.ndarray) -> np.ndarray:
    return np.array([np.interp(log_sds, depths, unit) for unit in np.eye(len(depths))])


def _mean(depths: np.ndarray, weights: np.ndarray, forecasts: np.ndarray) -> np.ndarray:
    used, nearness = weights.any(0), _nearness(depths, _features(forecasts[0])[1])
    return np.sum(weights[:, used].T @ nearness * forecasts[used, 0], axis=0)


def _stacked(held: HeldOut, generator: np.random.Generator, uneven: bool) -> np.ndarray:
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
        found = nnls(root.T, np.linalg.solve(root, np.ones(count)))[0]
        total += found / found.sum() / _RESAMPLINGS
    if uneven:
        moved = total + np.outer(np.linspace(0, _LOCAL_SHARE, 21), np.eye(count)[-1] - total)
        losses = np.einsum("si,ij,sj->s", moved, moments.sum(axis=0), moved)
        total = moved[np.flatnonzero(losses <= _TOLERATED_LOSS * losses[0]).max(initial=0)]
    total[total < _LEAST_WEIGHT] = 0
    return total / total.sum()


def _features(forecast: np.ndarray) -> np.ndarray:
    _, sd, roughness = forecast
    return np.log([np.full(len(sd), np.e), np.maximum(sd, 1e-300), roughness])


def _calibrated(errors: np.ndarray, features: np.ndarray, held: HeldOut, local: bool) -> np.ndarray:
    """The mode of (a, b, c) for normal errors, by Fisher scoring. c is 0 unless `local`."""
    size, weights = 2 + local, held.weights / held.weights.sum()
    centre = weights @ features[1]
    design = features[:size] - np.array([0, centre, 0])[:size, None]
    prior = np.array([0, 1, 1])[:size] * _SHRINKAGE / len(np.unique(held.tiles))
    start = np.array([centre, 1, _USUAL_POWER])[:size]
    prior[0] = _TRUST_IN_THE_MODEL * (1 - held.worth.sum() / held.weights.sum()) / len(errors)
    found = start.copy()
    for _ in range(_STEPS):
        precisions = np.exp(-2 * found @ design)
        shares = 1 / (1 + held.known**2 * precisions)  # of each variance, that the sd accounts for
        misfits = shares * (errors**2 * precisions * shares - 1)
        score = design @ (weights * misfits) - prior * (found - start)
        information = 2 * (design * weights * shares**2) @ design.T + np.diag(prior)
        found += np.clip(np.linalg.solve(information, score), -0.5, 0.5) * _DAMPING
    return np.append(found[0] - found[1] * centre, [*found[1:], 0.0][:2])
