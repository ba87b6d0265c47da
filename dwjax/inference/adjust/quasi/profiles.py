"""Walk along each parameter's profile of ℓ, and find equation (2) at its knots."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsm

from dwjax._runtime.types import Matrix, Vector
from dwjax.inference.fit import Fit
from dwjax.inference.optimize import Search, held_at_zero, maximize_likelihood
from dwjax.inference.start import length_limits
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.likelihood import Scorable, Scoring
from dwjax.spatial.matrices import cholesky, inverse, sandwich

# Where the profiles start, when the estimate is not a clean maximum.

_VAGUE_SD = 1.0  # on the unconstrained scale; a parameter with a larger sd may be on a plateau
_SHORTEST_RANGE = 0.3  # cells; ℓ has a plateau below this range, and another beyond the grid
_SMOOTHEST = 10.0  # the ν at which its plateau begins
# If the adjusted log likelihood at a plateau's edge is this far below its maximum, the data do
# determine the parameter, and the estimate stays as the reference.
_PLATEAU_FALL = 30.0
_IMPLAUSIBLE = 3.0  # a score statistic beyond this says that the kernel does not fit


def reference_search(fit: Fit, covariance: np.ndarray) -> Search:
    """A search whose start is the reference point, and whose bounds limit the profiles.

    The reference is normally the estimate. But ℓ has a plateau where a range is far beyond the grid
    or far below a cell, or where ν is huge. An estimate out there is arbitrary, and J is noisy. The
    bounds are then moved in to the plateau's edge, and the reference is the maximum within them.
    """
    scales, (_, lower, upper) = fit.likelihood.scales, map(np.array, fit.search)
    for index, parameter in enumerate(fit.space.parameters):
        vague = not covariance[index, index] < _VAGUE_SD**2 or parameter.name in fit.at_boundary
        if not vague or (parameter.lower, parameter.upper) != (0, np.inf):
            continue
        if parameter.role == "length":
            edges = length_limits(parameter, fit.space, scales) * [_SHORTEST_RANGE, 1]
            lower[index], upper[index] = np.log(edges)
        elif parameter.role == "smoothness":
            upper[index] = np.log(_SMOOTHEST)
    if not np.all((lower <= fit.vector) & (fit.vector <= upper)):
        search = Search(np.clip(fit.search.start, lower, upper), lower, upper)
        optimum = maximize_likelihood(fit.likelihood.terms, fit.space, search)
        # ℓ falls faster than the adjusted likelihood by at most the largest eigenvalue of H G⁻¹.
        steepest = max(np.linalg.eigvals(fit.information @ covariance).real.max(), 1)
        if (
            optimum.converged
            and fit.log_likelihood - optimum.scoring.value < _PLATEAU_FALL * steepest
        ):
            return search._replace(start=optimum.vector)
    return fit.search._replace(start=fit.vector)


def boundary_statistics(
    space: ParameterSpace, search: Search, scoring: Scoring, variability: np.ndarray
) -> np.ndarray:
    """The score statistic of each parameter that is on a bound, if it is implausible; else 0.

    It is standard normal if the kernel is right and the parameter's true value is the bound.
    """
    on_bound = np.isclose(search.start, np.array(search[1:]), rtol=0, atol=1e-6).any(0)
    on_bound |= held_at_zero(space, scoring)
    statistics = np.zeros(len(on_bound))
    for index in np.flatnonzero(on_bound):
        moving = np.append(index, np.flatnonzero(~on_bound))
        information = np.asarray(scoring.information)[np.ix_(moving, moving)]
        variance = sandwich(information, variability[np.ix_(moving, moving)])[0, 0]
        statistics[index] = inverse(information)[0] @ scoring.score[moving] / np.sqrt(abs(variance))
    return np.where(np.abs(statistics) > _IMPLAUSIBLE, statistics, 0)


# Walk along each parameter's profile of ℓ, and find equation (2) at its knots.

# A cheap estimate of J at a vector, given the scoring there. Its Monte Carlo error is much the same
# at every knot, and so cancels in ratios.
RoughVariability = Callable[[Vector, Scoring], np.ndarray]

# On the unconstrained scale G changes appreciably over a distance of about 1. So it is taken to be
# constant along a profile with a smaller sd than this, which then needs no knots.
_NEGLIGIBLE_SD = 0.015
_LINEAR_SD = 0.075  # below this sd G is taken to be linear, and the first step is twice as long
# Along a profile with a smaller sd than this, a nearly efficient likelihood's J is taken to stay in
# proportion to H. In truth J grows faster with the range. To ignore that moves the posterior down,
# and for a smooth field with gaps by as much as this sd times its own standard deviation.
_NARROW_SD = 0.03
# On large data, measuring J along the profiles would take longer than all the rest of `infer`, so
# the bound is wider there.
_WIDER_SD = 0.2
_WIDER_JOINT_SD = 0.05  # the same for several variables, whose J grows sooner
_LONGEST_STEP = 0.8  # between knots, on the unconstrained scale
# J is measured again once a walk has gone this far on the unconstrained scale. A longer leg saves
# probes, but interpolates J less well. Leakage makes J change too unevenly to interpolate at all,
# so it is measured at every knot unless the likelihood is nearly efficient.
_LEG = 0.6
_FAR_ENOUGH = 3.0  # a walk ends when the standardised score reaches this size; tails follow
_MOST_STEPS = 8  # to one side, which ends a walk along a plateau
_CLEARLY_FALLING = 1.0  # a standardised score that shows that the walk has left the mode
_ALIKE = 0.5  # standard deviations by H, within which the data cannot tell two kernels apart
# ℓ is maximised only to within this many standard deviations, since (2) adds a scoring step.
_NEAR_PROFILE = 0.3
_DAMPING = 0.1  # a precision added to G, which keeps a scoring step finite along a plateau
_NEAREST_ZERO = 0.02  # a variance's profile ends at this share of its value at the reference


def sensitivity(_: Vector, scoring: Scoring) -> np.ndarray:
    """H, as a rough J."""
    return np.asarray(scoring.information)


class Knot(NamedTuple):
    """x, m and L of equation (2)."""

    point: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    @property
    def deviations(self) -> np.ndarray:
        """z: the point's standardised distance from the mean, each axis given the earlier ones."""
        return np.linalg.solve(self.root, self.point - self.mean)

    def moved(self, axis: int, step: float) -> "Knot":
        """The same likelihood, seen from further along this axis's profile."""
        return self._replace(point=self.point + step * self.root[:, axis] / self.root[axis, axis])


class _Stop(NamedTuple):
    """A place on a profile, and the scoring there."""

    vector: Vector
    scoring: Scoring

    def is_like(self, other: "_Stop") -> bool:
        """Whether the kernel is much the same at both, as it is along a plateau of ℓ."""
        step = other.vector - self.vector
        return all(step @ at.scoring.information @ step < _ALIKE**2 for at in (self, other))


class Profiler:
    """Finds knots around a reference point, where J is known accurately.

    Points are offsets from the reference, linear for a variance. Their axes are the parameters in
    `order`: a profile holds the earlier ones at the reference, and maximises ℓ over the later ones.

    H is known at every knot, but J is dear. So J is carried by its inflation: the triangular
    matrix that takes H's Cholesky factor to J's, which changes far more slowly than either.
    """

    def __init__(
        self,
        fit: Fit,
        search: Search,
        scoring: Scoring,
        variability: np.ndarray,
        rough: RoughVariability,
        modelled: np.ndarray | None = None,
        objective: Scorable | None = None,
    ) -> None:
        """`search` starts at the reference, and bounds the parameters that a profile maximises.

        `scoring` and `variability` (J) are those at the reference. If that J is the robust one,
        `modelled` is the model's own, which is what `rough` estimates. The profiles are those of
        `objective`, which by default is the fit's own ℓ.
        """
        self.fit, self.search, self.rough = fit, search, rough
        self.objective = objective or fit.likelihood.terms
        self.reference, self.scoring = search.start, scoring
        self.modelled = variability if modelled is None else modelled
        self.linear, self.nearly_efficient = fit.space.variances, fit.likelihood.nearly_efficient
        covariance = sandwich(np.asarray(scoring.information), variability)
        sds = np.sqrt(np.abs(np.diag(covariance)))
        # A variance near zero is measured in its own standard deviations, so that sizes compare.
        scales = fit.likelihood.scales
        spreads = [scales.spread(p.variables) for p in fit.space.parameters]
        largest = np.square(spreads) * np.exp(-self.reference * self.linear) / 2
        self.units = np.where(self.linear, np.maximum(np.minimum(sds, largest), 1), 1)
        # An amplitude is always well determined given the other parameters, so those come last.
        amplitudes = np.array([p.role == "amplitude" for p in fit.space.parameters])
        self.statistics = boundary_statistics(fit.space, search, scoring, variability)
        # A parameter that ℓ presses hard against its bound comes first. Placed later, it would lie
        # far out in the tail of its conditional likelihood, where the tables are poor.
        held = (self.statistics != 0) * (1 + self.linear)
        self.order = np.lexsort((-np.round(sds / self.units, 6), amplitudes, -held))
        self.centre = self._knot(self.reference, scoring, self._root(variability))
        self._modelled_centre = self._knot(self.reference, scoring, self._root(self.modelled))
        self.lost: set[str] = set()
        self._rough_at_reference: np.ndarray | None = None

    def knots(self, axis: int) -> list[Knot]:
        """This axis's knots, in rising order. If ℓ or J fails, the parameter is added to `lost`."""
        below, above = [], []
        if np.abs(self.centre.root[:, axis]).max() >= _NEGLIGIBLE_SD:
            below, above = (self._walk(axis, direction) for direction in (-1, 1))
        if not below and not above:
            above = [self.centre.moved(axis, self.centre.root[axis, axis])]
        return [*below[::-1], self.centre, *above]

    def _walk(self, axis: int, direction: int) -> list[Knot]:
        knots: list[Knot] = []
        scores: list[float] = []
        for knot, unadjusted in self._steps(axis, direction):
            score, by_h = (direction * each.deviations[axis] for each in (knot, unadjusted))
            # Far from the mode, J⁻¹ can reverse the sign of the score while ℓ still falls steeply.
            # That would make a false second mode, so end the profile where the score was largest.
            if score < 0 and by_h > _FAR_ENOUGH and max(scores, default=0) > _CLEARLY_FALLING:
                return knots[: np.argmax(scores) + 1]
            knots.append(knot)
            scores.append(score)
            if score > _FAR_ENOUGH:
                break
        return knots

    def _steps(self, axis: int, direction: int) -> Iterator[tuple[Knot, Knot]]:
        """Each knot on one side of the reference, and what it would be if J were H.

        The walk goes in legs. J's inflation is measured at the end of each, and is interpolated
        at the stops on the way.
        """
        last, anchor = self.centre, _Stop(self.reference, self.scoring)
        before = self._inflation(self.scoring, self._root(self.modelled))
        steps_left, follows_h = _MOST_STEPS, self._follows_h(axis)
        while leg := self._leg(last, anchor, before, axis, direction, steps_left):
            after, steps_left = before, steps_left - len(leg)
            if not (follows_h or anchor.is_like(leg[-1])):
                anchor, after = leg[-1], self._measured_inflation(leg[-1])
            if not np.isfinite(after).all():
                self.lost.add(self.fit.space.names[self.order[axis]])
                return
            gone = [self._point(stop.vector)[axis] - last.point[axis] for stop in leg]
            for stop, share in zip(leg, np.divide(gone, gone[-1]), strict=True):
                last = self._inflated_knot(stop, _between(before, after, share))
                yield last, self._knot(*stop, self._root(stop.scoring.information))
            before = after

    def _leg(
        self, last: Knot, anchor: _Stop, inflation: Matrix, axis: int, direction: int, most: int
    ) -> list[_Stop]:
        """The stops beyond the last knot, up to the next one at which J must be measured.

        That is the first that lies far from the `anchor`, where J had this inflation, or that would
        end the walk if the inflation had not changed.
        """
        stops, end = [], self._end(axis, direction)
        for _ in range(most):
            step, room = self._step(last, axis), direction * (end - last.point[axis])
            if room < step / 5:
                break
            step = direction * (room if room < 1.3 * step else step)
            stop = self._on_profile(last.moved(axis, step).point, axis)
            if not all(np.isfinite(part).all() for part in stop.scoring):
                self.lost.add(self.fit.space.names[self.order[axis]])
                break
            stops.append(stop)
            last = self._inflated_knot(stop, inflation)
            far = np.abs(stop.vector - anchor.vector).max() > _LEG * self.nearly_efficient
            if far or direction * last.deviations[axis] > _FAR_ENOUGH:
                break
        return stops

    def _follows_h(self, axis: int) -> bool:
        """Whether J stays in proportion to H along this profile, and need not be measured."""
        moves = self._modelled_centre.root[~self.linear[self.order], axis]
        likelihood, narrow = self.fit.likelihood, _NARROW_SD
        if likelihood.scales.is_large:
            narrow = _WIDER_SD if len(likelihood.field.variables) == 1 else _WIDER_JOINT_SD
        return bool(np.abs(moves).max(initial=0) < narrow) and self.nearly_efficient

    def _step(self, knot: Knot, axis: int) -> float:
        sd = knot.root[axis, axis]
        if knot is self.centre and np.abs(knot.root[:, axis]).max() < _LINEAR_SD:
            return 4 * sd
        return min(2 * sd, _LONGEST_STEP)

    def _end(self, axis: int, direction: int) -> float:
        """Where a walk must stop: at the fit's bound, or for a variance just short of zero.

        With no nugget at all, the ℓ of a smooth kernel may be undefined.
        """
        nearest_zero = np.where(self.linear, self.reference + np.log(_NEAREST_ZERO), -np.inf)
        # An angle has no bound, but half a period either way covers all its values.
        turn = np.array(
            [np.pi / 2 if p.role == "angle" else np.inf for p in self.fit.space.parameters]
        )
        lower, upper = np.clip(self.fit.search[1:], self.reference - turn, self.reference + turn)
        return self._point(upper if direction > 0 else np.maximum(lower, nearest_zero))[axis]

    def _on_profile(self, guess: np.ndarray, axis: int) -> _Stop:
        """Maximise ℓ over the axes after this one, with the others held at the guess."""
        rank = np.argsort(self.order)
        offsets = guess[rank] * self.units
        offsets = np.where(self.linear, np.log(np.maximum(1 + offsets, 1e-3)), offsets)
        start, held = self.reference + offsets, rank <= axis
        lower, upper = (np.where(held, start, bound) for bound in self.search[1:])
        search = Search(np.clip(start, lower, upper), lower, upper)
        optimum = maximize_likelihood(self.objective, self.fit.space, search, _NEAR_PROFILE)
        return _Stop(optimum.vector, optimum.scoring)

    def _point(self, vector: Vector) -> np.ndarray:
        offsets = vector - self.reference
        offsets = np.where(self.linear, np.expm1(np.where(self.linear, offsets, 0)), offsets)
        return (offsets / self.units)[self.order]

    def _knot(self, vector: Vector, scoring: Scoring, score_root: np.ndarray) -> Knot:
        """Equation (2) from H, ∇ℓ and J's factor. With W = J^-½ H, G = WᵀW and U = Wᵀ J^-½ ∇ℓ."""
        stretch = self.units * np.exp(self.linear * (self.reference - vector))
        inner_first = self.order[::-1]
        information = (scoring.information * stretch)[np.ix_(inner_first, self.order)]
        if self.statistics.any():
            score_root = self._decoupled(score_root, np.asarray(scoring.information))
        columns = np.column_stack([information, scoring.score[inner_first]])
        white = solve_lower(score_root, columns)
        damped = np.vstack([white[:, :-1], np.sqrt(_DAMPING) * np.eye(len(vector))])
        # A QL factorisation gives the root of the inverse without squaring the condition number.
        triangle = np.linalg.qr(damped[:, ::-1]).R[::-1, ::-1]
        root = solve_lower(triangle, np.diag(np.sign(np.diag(triangle))))
        point, slope = self._point(vector), white[:, :-1].T @ white[:, -1]
        return Knot(point, point + root @ (root.T @ slope), root)

    def _widened(self, knot: Knot) -> Knot:
        """Add to the model's G⁻¹ at a knot the robust excess that was found at the reference.

        Where the model's sd is smaller than at the reference, the excess shrinks in proportion.
        Where it is larger, as at longer ranges, the excess stays as it is: a longer range averages
        over more of the unevenness, so the estimate is nearer to that of a Gaussian field. An
        excess that grew in proportion would flatten the profile, and leave the range unbounded.
        The sd of a variance grows with the variance itself, and its excess does grow too.
        """
        reference = self._modelled_centre.root
        if np.array_equal(reference, self.centre.root):
            return knot
        ratio, identity = np.linalg.solve(reference, self.centre.root), np.eye(len(reference))
        shares = np.minimum(np.diag(reference) / np.diag(knot.root), 1)
        shares[self.linear[self.order]] = 1
        excess = np.outer(shares, shares) * (ratio @ ratio.T - identity)
        return knot._replace(root=knot.root @ cholesky(identity + excess))

    def _decoupled(self, score_root: np.ndarray, information: np.ndarray) -> np.ndarray:
        """J's factor, changed so that parameters pressed against a bound do not move the others.

        The score of such a parameter measures the kernel's misfit, which J⁻¹ would pass on to the
        later parameters. So it is treated as independent of their scores. They then follow the
        ridge of ℓ, with the variance that they have when the bounded parameter is known.
        """
        inner_first, root = self.order[::-1], score_root.copy()
        information = information[np.ix_(inner_first, inner_first)]
        for row in np.flatnonzero(self.statistics[inner_first]):
            if row == 0:
                continue  # nothing comes later
            ridge = inverse(information[:row, :row]) @ information[:row, row]
            root[row, :row] = ridge @ root[:row, :row]
            root[row, row] = np.linalg.norm(score_root[row] - ridge @ score_root[:row])
        return root

    def _root(self, matrix: Matrix) -> np.ndarray:
        """The Cholesky factor of J or H, with the best determined parameter first.

        In that order each column keeps its meaning along a ridge, so factors can be compared.
        """
        inner_first = self.order[::-1]
        return cholesky(np.asarray(matrix)[np.ix_(inner_first, inner_first)])

    def _inflation(self, scoring: Scoring, score_root: np.ndarray) -> np.ndarray:
        """The inflation of the J that has this factor."""
        return solve_lower(self._root(scoring.information), score_root)

    def _inflated_knot(self, stop: _Stop, inflation: Matrix) -> Knot:
        """The knot at a stop where J has this inflation."""
        return self._widened(self._knot(*stop, self._root(stop.scoring.information) @ inflation))

    def _measured_inflation(self, stop: _Stop) -> np.ndarray:
        """The inflation of the reference's accurate J, changed as the rough J has; or else NaN."""
        if self._rough_at_reference is None:
            self._rough_at_reference = self.rough(self.reference, self.scoring)
        rough = self.rough(*stop)
        if not np.isfinite(rough + self._rough_at_reference).all():
            return np.full_like(rough, np.nan)
        correction = solve_lower(self._root(self._rough_at_reference), self._root(self.modelled))
        return self._inflation(stop.scoring, self._root(rough) @ correction)


def _between(before: np.ndarray, after: np.ndarray, share: float) -> np.ndarray:
    """Interpolate two triangular factors: their diagonals in logs, and their slopes linearly."""
    first, second = np.diag(before), np.diag(after)
    slopes = (1 - share) * before / first + share * after / second
    return slopes * first ** (1 - share) * second**share


def solve_lower(triangle: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`solve_triangular`, which for the smallest matrices would leave BLAS's threads spinning."""
    return np.asarray(dtrsm(1.0, triangle, right, lower=True))
