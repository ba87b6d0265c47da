"""J, the covariance of the score: from trace probes, simulated scores or moving blocks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri, stdtrit

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.compilation import stage
from dwjax._runtime.flags import option
from dwjax._runtime.types import AnyArray, PyTree, Shape, Vector
from dwjax.inference.adjust.probing import (
    ERROR_OF_1000_SIMULATIONS,
    MOST_PAIRS,
    probe_score_covariance,
)
from dwjax.inference.adjust.simulated import Simulator, field_source, map_replicates, replicate
from dwjax.inference.advice import more_noise
from dwjax.kernels.base import Kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.cholesky import SingularCovariance
from dwjax.spatial.likelihood import (
    AdjustableLikelihood,
    AdjustableTerms,
    Likelihood,
    Scoring,
    expand,
)
from dwjax.spatial.matrices import (
    MatrixEstimate,
    cholesky,
    is_positive_definite,
    sample_covariance,
    sandwich,
)
from dwjax.spatial.source import Source
from dwjax.whittle.probes import WhitenedProbes
from dwjax.whittle.terms import SpectralTerms

# A relative error small enough to place C2's nodes, or to compare tapers on common random numbers.
ROUGH_ERROR = 0.15


class Variability(NamedTuple):
    """ℓ's scoring at one θ, J there, and reasons to doubt it.

    If the estimate of J is the robust one, `modelled` is the model's J, to which it has added.
    """

    scoring: Scoring
    estimate: MatrixEstimate
    problems: list[str]
    modelled: np.ndarray | None = None

    @property
    def covariance(self) -> np.ndarray:
        """G⁻¹ = H⁻¹ J H⁻¹."""
        return sandwich(self.scoring.information, self.estimate.matrix)


class Meter(NamedTuple):
    """Measures J at any θ, always with the same random numbers.

    It uses `num_simulations` simulated scores, or trace probes if that is `None`. If `robust`, it
    adds any excess variability that blocks of the data show.
    """

    likelihood: AdjustableLikelihood
    space: ParameterSpace
    key: Array
    num_simulations: int | None = None
    simulator: Simulator | None = None
    robust: bool = False

    def __call__(
        self,
        vector: Vector,
        error: float = ERROR_OF_1000_SIMULATIONS,
        pairs: int | None = None,
        peers: Sequence[Kernel] = (),
        alone: bool = False,
    ) -> Variability:
        """Probes start with this many pairs, and are added until J has this relative error.

        If J is wanted at this θ `alone`, the probes need not be of a kind that suits any other.
        """
        terms, kernel = self.likelihood.terms, self.space.kernel(vector)
        expansion = expand(terms, self.space, vector)
        scoring = jax.device_get(expansion.scoring)
        if self.num_simulations is None:
            probes, problems = None, []
            try:
                probes = self.likelihood.probes(self.space, vector, expansion, peers)
            except SingularCovariance:
                problems.append(
                    "The kernel is so smooth that rounding error prevents J from being measured, "
                    f"so the intervals may be too narrow. To mend that, {more_noise(kernel)}."
                )
            if alone and isinstance(probes, WhitenedProbes):
                probes = probes.or_filtered()
            thrifty = self.likelihood.nearly_efficient
            estimate = MatrixEstimate(scoring.information, 0.0, 0)
            if probes is not None:
                estimate = probe_score_covariance(probes, self.key, error, pairs, thrifty)
            if not is_concrete(estimate):  # no message can depend on traced values
                return Variability(scoring, estimate, [])
            if estimate.error > 2 * error:
                problems.append(
                    f"After {estimate.draws} probes J is still uncertain by {estimate.error:.0%}, "
                    f"and so are the intervals. If the range is long, raise {option('trend')} or "
                    f"{more_noise(self.space.template)}."
                )
        else:
            source, problems = field_source(self.likelihood, kernel, self.simulator)
            estimate = simulated_score_covariance(
                terms, expansion.forms, source, self.key, self.num_simulations
            )
            if (known_mean := terms.as_in_information()) is not None:
                # H leaves out what estimating the mean costs, so J must leave it out too. Otherwise
                # the adjustment would take that cost for a gain, and narrow the posterior.
                gaussian, _ = field_source(self.likelihood, kernel, None)
                shared = expansion.forms, gaussian, self.key, self.num_simulations
                cost = simulated_score_covariance(known_mean, *shared).matrix
                cost = cost - simulated_score_covariance(terms, *shared).matrix
                estimate = estimate._replace(matrix=estimate.matrix + cost)
        modelled = None
        if self.robust and np.isfinite(estimate.matrix).all():
            modelled, key = estimate.matrix, jax.random.fold_in(self.key, MOST_PAIRS)
            matrix = robust_variability(self.likelihood, kernel, expansion.forms, modelled, key)
            estimate = estimate._replace(matrix=matrix)
        if not is_positive_definite(estimate.matrix):
            problems.append(
                "The covariance of the score is not positive definite, so the adjustment is "
                "unreliable. Fix a parameter that the data do not determine."
            )
        return Variability(scoring, estimate, problems, modelled)


def simulated_score_covariance(
    terms: AdjustableTerms, forms: PyTree, source: Source, key: Array, count: int
) -> MatrixEstimate:
    """The sample covariance of `count` simulated scores: the paper's Algorithm 1."""
    return sample_covariance(
        map_replicates(score_pair, count, source, terms, forms, key, label="scores")
    )


def require_finite(estimate: MatrixEstimate) -> MatrixEstimate:
    """Return the estimate, or raise if it is not finite."""
    if not np.isfinite(estimate.matrix).all():
        raise ValueError(
            "The adjustment could not be measured: too few simulated fields gave a finite score or "
            "estimate. See the fit's warnings; and if you gave a simulator, check that it returns "
            "finite values at every observed cell."
        )
    return estimate


def score_pair(
    index: Array, source: Source, terms: AdjustableTerms, forms: PyTree, key: Array
) -> Array:
    """The scores of a pair of replicates."""
    pair = replicate(index, source, key)
    return jax.lax.map(lambda values: terms.with_values(values).score_from(forms), pair)


# J from the data, by moving blocks, for fields whose variance is uneven or whose tails are heavy.
#
# The score is a sum of local terms t_s, so J = Σ Cov(t_s, t_r) over pairs that are near. The sum of
# t_s t_rᵀ for r in a block around s estimates it. The same sum for Gaussian simulations says how
# much of that the model accounts for, and only the excess is added to the model's J.

_SIMULATIONS = 32  # Gaussian fields; more would measure the model's share better, and take longer
_CELLS_PER_SIDE = 8  # to save work, the terms are first summed in cells, this many across a block
# The data's excess over the simulations is measured in the simulations' standard deviations. This
# much of it is put down to chance and subtracted, so that a Gaussian field is seldom widened.
_NOISE = 2.5
_PLAIN = 4.0  # an excess this large in any direction is beyond doubt, and nothing is subtracted


def robust_variability(
    likelihood: Likelihood, kernel: Kernel, forms: PyTree, modelled: np.ndarray, key: Array
) -> np.ndarray:
    """The model's J, plus the excess of the data's block estimate over the simulations'."""
    terms, source = likelihood.terms, likelihood.detrended.gaussian_source(kernel)[0]
    assert isinstance(terms, SpectralTerms)
    simulated = map_replicates(
        _coarse_pair, _SIMULATIONS, source, terms, forms, key, label="blocks"
    )
    observed = np.asarray(_coarse_scores(terms, forms, likelihood.field.values))
    root, expected = cholesky(modelled), simulated.mean(0)
    # Subtract each term's expectation, which is not zero near gaps, and change to the coordinates
    # in which the model's J is the identity. Row 0 is the data, and the rest are simulations.
    maps = np.einsum(
        "jk,nk...->nj...", np.linalg.inv(root), np.stack([observed, *simulated]) - expected
    )
    maps[0] /= math.sqrt(1 + 1 / _SIMULATIONS)
    maps[1:] /= math.sqrt(1 - 1 / _SIMULATIONS)
    # The data's terms sum to zero at the estimate, so centre the simulations' terms as well.
    maps -= maps.mean(tuple(range(2, maps.ndim)), keepdims=True)
    shape = likelihood.field.values.shape[2 - maps.ndim :]
    blocks, share = _moving_sums(maps, _sides(shape) / _strides(shape))
    maps, blocks = (each.reshape(*maps.shape[:2], -1) for each in (maps, blocks))
    sums = maps @ blocks.swapaxes(1, 2) / max(1 - share, 0.1)
    excess, axes = np.linalg.eigh(sums[0] - sums[1:].mean(0))
    noise = np.einsum("ja,njk,ka->na", axes, sums[1:], axes).std(0)
    if np.all(excess < _PLAIN * noise):
        excess -= _NOISE * noise
    # With heavy tails a few blocks dominate the sum, so the excess is itself uncertain. Widen it by
    # the ratio of Student's t quantile to the normal one, with Satterthwaite's degrees of freedom.
    squares = (axes.T @ blocks[0]) ** 2
    degrees = squares.mean(1) ** 2 / np.maximum(np.mean(squares**2, 1), 1e-300) / share
    # Student's quantile explodes as the degrees fall, but the statistic cannot: a sum of k terms is
    # at most √k times the root of their sum of squares, and k is about the degrees plus one.
    quantiles = np.minimum(stdtrit(np.maximum(degrees, 1), 0.975), np.sqrt(degrees + 1))
    added = root @ axes * np.sqrt(np.maximum(excess, 0)) * quantiles / ndtri(0.975)
    return modelled + added @ added.T


def _sides(shape: Shape) -> np.ndarray:
    return np.maximum(np.minimum(1.5 * np.sqrt(shape), np.divide(shape, 5)), 1)


def _strides(shape: Shape) -> np.ndarray:
    return np.ceil(_sides(shape) / _CELLS_PER_SIDE).astype(int)


def _moving_sums(maps: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, float]:
    """Sums over a soft-edged block around each cell, and the share of the grid in one."""
    share = 1.0
    for axis, side in enumerate(sides, 2):
        cells = np.arange(maps.shape[axis])
        weights = np.clip(2 - 2 * np.abs(cells[:, None] - cells) / side, 0, 1)
        maps = np.moveaxis(np.tensordot(maps, weights, (axis, 0)), -1, axis)
        share *= weights.mean()
    return maps, share


@stage()
def _coarse_scores(terms: SpectralTerms, forms: PyTree, values: AnyArray) -> Array:
    """The local terms, added up in small cells."""
    scores = terms.local_scores(forms, values)
    window = (1, *_strides(scores.shape[1:]).tolist())
    return jax.lax.reduce_window(scores, jnp.zeros(()), jax.lax.add, window, window, "SAME")


def _coarse_pair(
    index: Array, source: Source, terms: SpectralTerms, forms: PyTree, key: Array
) -> Array:
    return jax.lax.map(
        lambda values: _coarse_scores(terms, forms, values), replicate(index, source, key)
    )
