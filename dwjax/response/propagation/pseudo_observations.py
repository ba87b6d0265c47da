"""The fixed point of expectation propagation, for one set of data and any kernel."""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dwjax.response.family import Family
from dwjax.response.misfit import HeldOutValues
from dwjax.response.propagation.blocks import JITTER, Neighbourhood, lower_factor, surrounded_blocks
from dwjax.response.tilted import TiltedMoments
from dwjax.spatial.covariances import Covariance
from dwjax.spatial.layouts import Layout

# The latent field at each value's place, kriged from the pseudo-observations around it.
#
# With Λ the inverse of their covariance matrix, leaving out value i gives an error of (Λt)ᵢ / Λᵢᵢ,
# with variance 1 / Λᵢᵢ. So one Cholesky factor serves a whole block of nearby values. A block is
# joined by a ring of neighbours and by a few distant values. Few data make a single, exact block.

_WIDEST_CAVITY = 1e4  # as a multiple of the field's variance


class Cavities:
    """The cavities under one kernel, for any pseudo-observations.

    Args:
        blocks: From `surrounded_blocks`.
        observed: The flat indices of the values.
        columns: The trend, with a row for each of them.
    """

    def __init__(
        self,
        covariance: Covariance,
        blocks: list[Neighbourhood],
        observed: np.ndarray,
        columns: np.ndarray,
    ) -> None:
        self.covariance, self.blocks, self.columns = covariance, blocks, columns
        self.signals = list(covariance.signal_matrices(observed[block.rows] for block in blocks))

    def __call__(self, values: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each cavity, any nugget included."""
        [sd], [[nugget]] = self.covariance.sds, self.covariance.noise
        values, variances = values / sd, variances / sd**2
        data, noise = np.column_stack([values, self.columns]), variances + nugget
        solved, precisions = np.empty(data.shape), np.empty(len(data))
        products = np.zeros((data.shape[1],) * 2)
        for (rows, core), signal in zip(self.blocks, self.signals, strict=True):
            lower, rest = (
                lower_factor(signal, noise[rows], self.covariance),
                slice(core.start, None),
            )
            white = lapack.dtrtrs(lower, data[rows], lower=True)[0]
            # The block's own rows of Λ need only the factor's corner, from those rows on.
            corner = lapack.dtrtri(lower[rest, rest], lower=True)[0].T[: core.stop - core.start]
            solved[rows[core]] = corner @ white[rest]
            precisions[rows[core]] = np.einsum("ij,ij->i", corner, corner)
            products += white[core].T @ white[core]
        # Universal kriging. Each value counts once towards the trend, given the earlier ones, as it
        # does in the likelihood. Any other estimate of the trend would bias the kernel's score.
        gains = solved[:, 1:] @ np.linalg.pinv(products[1:, 1:], hermitian=True)
        precisions -= np.einsum("ij,ij->i", gains, solved[:, 1:])
        precisions = np.maximum(precisions, 1 / (variances + _WIDEST_CAVITY))
        means = values - (solved[:, 0] - gains @ products[1:, 0]) / precisions
        return sd * means, sd**2 * np.maximum(1 / precisions - variances, JITTER)


MOST_SWEEPS = 100  # which bounds the time
_POOR_MISMATCH = 0.01  # in standard deviations: a larger one at the end brings a warning
_DAMPING = 0.8  # the share of a step that is taken: less is slower, and overshoots less
_MEMORY = 5  # iterates that Anderson's acceleration combines
# A value that says next to nothing keeps this share of its cavity's precision, so that its variance
# is finite.
_LEAST_PRECISION = 1e-7


class Observed(NamedTuple):
    """Values of a family, on the latent field's scale.

    Attributes:
        layout: Where the sites are.
        sites: The flat index of each value, in rising order.
        values: What they are.
        columns: The trend, with a row for each.
        family: With its arguments in the same order.
    """

    layout: Layout
    sites: np.ndarray
    values: np.ndarray
    columns: np.ndarray
    family: Family


class PseudoObservations(NamedTuple):
    """A Gaussian value with a known variance, for each observed value.

    Attributes:
        values: t.
        variances: d, which is zero where the value is the latent field's own.
        correction: What turns their Gaussian log likelihood into EP's for the data themselves.
        mismatch: The root mean square by which the moments still disagree, in standard deviations.
    """

    values: np.ndarray
    variances: np.ndarray
    correction: float = 0.0
    mismatch: float = 0.0


def unconverged(pseudo: PseudoObservations) -> list[str]:
    """A warning if the sweeps ended far from a fixed point."""
    if pseudo.mismatch < _POOR_MISMATCH:
        return []
    return [
        f"Expectation propagation did not converge: after {MOST_SWEEPS} sweeps its moments still "
        f"disagree by {pseudo.mismatch:.2g} standard deviations, so the results are unreliable. "
        "The kernel may be too smooth for the data. Add a Nugget, or use a rougher one."
    ]


class Propagation:
    """Finds pseudo-observations for some values, with neighbours that are near under a metric."""

    def __init__(self, observed: Observed, metric: np.ndarray) -> None:
        layout, sites, values, _, family = self.observed = observed
        self.rough = PseudoObservations(*family.rough(values))
        self.inexact = np.flatnonzero(self.rough.variances)
        self.family, self.values = family.of_rows(self.inexact), values[self.inexact]
        self.blocks = surrounded_blocks(layout, sites, metric)

    def converge(
        self,
        covariance: Covariance,
        start: PseudoObservations,
        tolerance: float,
        params: Mapping[str, float] | None = None,
    ) -> PseudoObservations:
        """Sweep until the mismatch is within the tolerance, or give the best of `MOST_SWEEPS`.

        All the pseudo-observations move at once. Where many of them say the same thing, as in a dry
        region, they would overshoot together, and Anderson's acceleration prevents that.
        `params` has a value for any argument of the family that was left out.
        """
        if not len(self.inexact):
            return self.rough
        observed, rows, mixer = self.observed, self.inexact, _Anderson()
        cavities = Cavities(covariance, self.blocks, observed.sites, observed.columns)
        family = self.family.given(params or {})
        best, pseudo, tilted = start._replace(mismatch=np.inf), start, None
        for _ in range(MOST_SWEEPS):
            mean, variance = (part[rows] for part in cavities(pseudo.values, pseudo.variances))
            values, variances = pseudo.values[rows], pseudo.variances[rows]
            tilted = family.tilted(self.values, (mean, variance), tilted)
            total = variance + variances
            normal = -((values - mean) ** 2 / total + np.log(2 * np.pi * total)) / 2
            precision = np.maximum(1 / tilted.variance - 1 / variance, _LEAST_PRECISION / variance)
            weighted = tilted.mean * precision + (tilted.mean - mean) / variance
            current = np.array([values, np.ones(len(values))]) / variances
            step = np.array([weighted, precision]) - current
            misfit = _in_sds(step, tilted)
            mismatch = float(np.sqrt(np.mean(misfit**2)))
            if mismatch < best.mismatch:
                best = PseudoObservations(*pseudo[:2], np.sum(tilted.log_mass - normal), mismatch)
            if not mismatch > tolerance:
                break
            moved = mixer.mixed(current + _DAMPING * step, misfit)
            # Where extrapolation would nearly wipe out a precision, the plain step is taken.
            moved = np.where(moved[1] > precision / 4, moved, current + _DAMPING * step)
            pseudo = PseudoObservations(pseudo.values.copy(), pseudo.variances.copy())
            pseudo.values[rows], pseudo.variances[rows] = moved[0] / moved[1], 1 / moved[1]
        return best

    def held_out(
        self, covariance: Covariance, pseudo: PseudoObservations, params: Mapping[str, float]
    ) -> HeldOutValues:
        """Every value with its cavity, which is its prediction from all the others."""
        _, sites, values, columns, family = self.observed
        mean, variance = Cavities(covariance, self.blocks, sites, columns)(*pseudo[:2])
        return HeldOutValues(family.given(params), values, mean, np.sqrt(variance))


def _in_sds(step: np.ndarray, tilted: TiltedMoments) -> np.ndarray:
    """How far a step in the natural parameters moves each marginal's mean and log sd."""
    shift = (step[0] - tilted.mean * step[1]) * np.sqrt(tilted.variance)
    return np.append(shift, step[1] * tilted.variance / 2)


class _Anderson:
    """Combines the last few iterates, with the weights under which their misfits cancel best."""

    def __init__(self) -> None:
        self.iterates: deque[np.ndarray] = deque(maxlen=_MEMORY)
        self.misfits: deque[np.ndarray] = deque(maxlen=_MEMORY)

    def mixed(self, iterate: np.ndarray, misfit: np.ndarray) -> np.ndarray:
        self.iterates.append(iterate)
        self.misfits.append(misfit)
        products = (misfits := np.array(self.misfits)) @ misfits.T
        products += 1e-4 * np.diag(products.diagonal())
        weights = np.linalg.solve(products, np.ones(len(products)))
        return np.tensordot(weights / weights.sum(), np.array(self.iterates), 1)
