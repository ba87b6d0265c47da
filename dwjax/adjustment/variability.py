"""J, the covariance of the score: from trace probes, or from simulated scores."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from dwjax.adjustment.moving_blocks import robust_variability
from dwjax.adjustment.replicates import Simulator, field_source, map_replicates, replicate
from dwjax.fitting.advice import more_noise
from dwjax.kernels.base import Kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.likelihoods.base import (
    AdjustableLikelihood,
    AdjustableTerms,
    Probes,
    Scoring,
    expand,
)
from dwjax.likelihoods.source import Source
from dwjax.linalg.matrices import (
    MatrixEstimate,
    is_positive_definite,
    mean_matrix,
    sample_covariance,
    sandwich,
)
from dwjax.linalg.vecchia_factor import SingularCovariance
from dwjax.runtime.types import PyTree, Vector

# The relative standard error of a variance estimated from 1000 simulated scores.
ERROR_OF_1000_SIMULATIONS = (2 / 999) ** 0.5
# A relative error small enough to place C2's nodes, or to compare tapers on common random numbers.
ROUGH_ERROR = 0.15
_MOST_PAIRS = 1024
_DEAR_BYTES = 2**27  # the working memory above which one pair of probes counts as expensive
_MARGIN = 5  # how many times smaller than the target an error from very few probes must be
_THRIFTY_BYTES = 2**31  # the working memory, over all pairs, after which twice the error will do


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
        return sandwich(np.asarray(self.scoring.information), self.estimate.matrix)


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
    ) -> Variability:
        """Probes start with this many pairs, and are added until J has this relative error."""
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
            thrifty = self.likelihood.nearly_efficient
            estimate = MatrixEstimate(np.asarray(scoring.information), 0.0, 0)
            if probes is not None:
                estimate = probe_score_covariance(probes, self.key, error, pairs, thrifty)
            if estimate.error > 2 * error:
                problems.append(
                    f"After {estimate.draws} probes J is still uncertain by {estimate.error:.0%}, "
                    "and so are the intervals. If the range is long, raise `trend` or "
                    f"{more_noise(self.space.template)}."
                )
        else:
            source, problems = field_source(self.likelihood, kernel, self.simulator)
            estimate = simulated_score_covariance(
                terms, expansion.forms, source, self.key, self.num_simulations
            )
        modelled = None
        if self.robust and np.isfinite(estimate.matrix).all():
            modelled, key = estimate.matrix, jax.random.fold_in(self.key, _MOST_PAIRS)
            matrix = robust_variability(self.likelihood, kernel, expansion.forms, modelled, key)
            estimate = estimate._replace(matrix=matrix)
        if not is_positive_definite(estimate.matrix):
            problems.append(
                "The covariance of the score is not positive definite, so the adjustment is "
                "unreliable. Fix a parameter that the data do not determine."
            )
        return Variability(scoring, estimate, problems, modelled)


def probe_score_covariance(
    probes: Probes,
    key: Array,
    error: float = ERROR_OF_1000_SIMULATIONS,
    pairs: int | None = None,
    thrifty: bool = False,
) -> MatrixEstimate:
    """Start with this many pairs of probes, and add more until J's relative error is `error`.

    A range longer than the grid needs hundreds of pairs. If `thrifty`, up to twice the target error
    is accepted when more probes would be expensive.
    """
    pairs = pairs or probes.first_pairs
    # On a large grid, half of the first probes are often enough. So few give a noisy standard
    # error, which must therefore beat the target by a wide margin.
    first = pairs // 2 if thrifty and probes.working_bytes > _DEAR_BYTES else pairs
    samples = probes.estimates(key, range(first))
    if first < pairs and mean_matrix(samples).error > error / _MARGIN:
        samples = np.concatenate([samples, probes.estimates(key, range(first, pairs))])
    while True:
        estimate, pairs = mean_matrix(samples), len(samples) // 2
        needed = pairs * (estimate.error / error) ** 2
        if thrifty:
            needed = max(min(needed, _THRIFTY_BYTES / probes.working_bytes), needed / 4)
        if not needed > pairs or pairs >= _MOST_PAIRS:
            return estimate
        wanted = min(1.1 * needed, 4 * pairs, _MOST_PAIRS)
        more = probes.estimates(key, range(pairs, 4 * int(np.ceil(wanted / 4))))
        samples = np.concatenate([samples, more])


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
