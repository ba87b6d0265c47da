"""Which transforms `fill` should try, and the bounds that its results should keep to.

A transform helps if the steps between neighbouring values depend on their level, as they do in
skewed or bounded data. So each one is first screened by the likelihood of those steps, which needs
no fit. For Gaussian data, and where a transform is nearly linear, none passes, and nothing more is
spent. Those that pass are ranked by their CRPS on held-out values.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dwjax.data.field import Field
from dwjax.data.kinds import Data
from dwjax.data.points import Points
from dwjax.inference.checks.values import is_piled
from dwjax.response.transforms import (
    IDENTITY,
    Transform,
    TransformLike,
    for_each,
    resolve_transforms,
)
from dwjax.spatial.layouts import layout_of

_MOST_SCREENED = 2**14  # values, which bounds the time that screening takes
_MOST_CONTENDERS = 3  # each one that passes costs a column of a sweep, and a calibration
_POWERS = (0.0, 0.25, 0.5)  # Box and Cox's, from the log to the square root
_NEAR_ZERO = 2  # Positive data are bounded by zero if they come within this many sds of it.
_MARGIN = 0.02  # of the range: how far a logit reaches beyond bounds that the data touch
_EVIDENCE = 5.0  # A transform passes if it raises the log likelihood by this much in all,
_LEAST_GAIN = 0.005  # and by this much for each step.
_FOR_A_CEILING = 2.0  # in log likelihood: the lead of the logit over the other transforms
_CLEAR_GAIN = 0.01  # the share of the CRPS that a transform must save to be preferred to none
_WORTH_A_REFIT = 0.005  # and to be preferred to the most promising, which has been fitted already


@dataclass(frozen=True)
class Automatic:
    """`transform="auto"` within bounds that are known already, as a scene's are for its tiles."""

    lower: float
    upper: float


def is_auto(option: object) -> bool:
    """Whether an option is left to `fill`."""
    return isinstance(option, str) and option == "auto"


def transforms_to_try(option: TransformLike | Automatic, data: Data) -> list[list[Transform]]:
    """For each variable the one that was asked for, or else the contenders, most promising first.

    The last of the contenders is always the identity, within any bounds.
    """
    return [
        _contenders(variable, given if isinstance(given, Automatic) else None)
        if isinstance(given, Automatic) or is_auto(given)
        else list(resolve_transforms(given, variable))
        for given, variable in zip(for_each(option, data), data.variables, strict=True)
    ]


def best_of(contenders: list[Transform], crps: list[float]) -> tuple[Transform, dict[str, float]]:
    """The contender with the least CRPS, but for near ties; and each one's CRPS, by its name."""
    *scores, plain = np.where(np.isfinite(crps), crps, np.inf)
    best = int(np.argmin(scores)) if min(scores) < (1 - _WORTH_A_REFIT) * scores[0] else 0
    best = best if scores[best] < (1 - _CLEAR_GAIN) * plain else -1
    return contenders[best], dict(zip(map(str, contenders), crps, strict=True))


def plain_bounds(data: Field | Points) -> tuple[float, float]:
    """The bounds that the data show, or infinities."""
    identity = _contenders(data, None)[-1]
    return identity.lower, identity.upper


def _contenders(data: Field | Points, known: Automatic | None) -> list[Transform]:
    values = data.values[data.mask]
    if not len(values) or (least := values.min()) == (most := values.max()):
        return [IDENTITY]
    lower, upper = (known.lower, known.upper) if known else _reached_bounds(values)
    steps = _Steps(data)
    # A shift is one more thing that was estimated, so it needs evidence of its own.
    gains = {each: steps.gain(each) - steps.enough * bool(each.origin) for each in _powers(values)}
    if least < 0 < most and (sines := {each: steps.gain(each) for each in _inverse_sines(values)}):
        best = max(sines, key=lambda each: sines[each])
        gains[best] = sines[best] - 2 * steps.enough
    # Proportions end at 1, 100 or another power of ten, and indices such as NDVI start at minus it.
    ceiling = upper if math.isfinite(upper) else _power_of_ten_above(max(most, -least))
    floor = lower if math.isfinite(lower) else 0.0 if least >= 0 else -ceiling
    if floor <= least and (math.isfinite(upper) or (not known and most > ceiling / 2)):
        margin = _MARGIN * (ceiling - floor) * bool(least == floor or most == ceiling)
        logit = Transform("logit", origin=floor - margin, unit=ceiling - floor + 2 * margin)
        gain = steps.gain(logit)
        # Steps that shrink towards the ceiling are the evidence that it is a bound.
        lead = (gain - max(gains.values(), default=0)) * steps.count
        if not known and gain > steps.enough and lead > _FOR_A_CEILING:
            lower, upper = floor, ceiling
        if math.isfinite(upper):
            gains[logit] = gain
    ranked = sorted(gains, key=lambda transform: -gains[transform])[:_MOST_CONTENDERS]
    passed = [transform for transform in ranked if gains[transform] > steps.enough]
    return [_within(transform, lower, upper) for transform in (*passed, IDENTITY)]


def _reached_bounds(values: np.ndarray) -> tuple[float, float]:
    """A pile at either end is a bound, and so is zero for positive data that come near it."""
    least, most = float(values.min()), float(values.max())
    if np.isin(values, (least, most)).all():  # two piles, neither of which need be the larger
        return least, most
    lower = 0.0 if 0 <= least < _NEAR_ZERO * values.std() else -math.inf
    return least if is_piled(values, least) else lower, most if is_piled(values, most) else math.inf


def _power_of_ten_above(value: float) -> float:
    return float(10.0 ** math.ceil(math.log10(value)))


def _powers(values: np.ndarray) -> list[Transform]:
    """Powers of the values if none is negative, and logs of their height above a lower origin.

    Each is in units of a typical value, so that the data's own unit makes no difference.
    """
    least, most = float(values.min()), float(values.max())
    middle, powers = float(np.median(values[values > least])), []
    if least >= 0:
        powers += [Transform("power", p, unit=middle) for p in _POWERS if p or least > 0]
    if (excess := least + most - 2 * middle) > 0:
        # From this far below the least value, the logs of the two ends are equally far from that
        # of the median. Four times as far gives a milder transform.
        depth = (middle - least) ** 2 / excess
        origins = (least - depth, least - 4 * depth)
        powers += [Transform("power", 0.0, x, middle - x) for x in origins if x < least]
    return powers


def _inverse_sines(values: np.ndarray) -> list[Transform]:
    """For data of both signs, which may have a long tail on each side, or on the left alone."""
    origins = np.quantile(values, [0.1, 0.3, 0.5, 0.7, 0.9]).tolist()
    units = [share * (origins[-1] - origins[0]) for share in (0.1, 0.3)]
    return [Transform("asinh", origin=origin, unit=x) for origin in origins for x in units if x]


def _within(transform: Transform, lower: float, upper: float) -> Transform:
    """The transform, clipped at those of the bounds that it could otherwise pass."""
    low, high = transform.bounds
    lower, upper = lower if lower > low else -math.inf, upper if upper < high else math.inf
    return replace(transform, lower=lower, upper=upper)


class _Steps:
    """Pairs of nearest neighbours, in a bounded sample of the values."""

    def __init__(self, data: Field | Points) -> None:
        from scipy.spatial import KDTree

        sites = np.flatnonzero(data.mask)
        if len(sites) > _MOST_SCREENED:
            sites = np.random.default_rng(0).choice(sites, _MOST_SCREENED, replace=False)
        positions, values = layout_of(data).in_steps(sites), data.values.flat[sites]
        nearest = KDTree(positions).query(positions, [2])[1][:, 0]
        pairs = values[np.unique(np.sort([np.arange(len(sites)), nearest], axis=0), axis=1)]
        # Ties have no density, and at either end of the data a transform's slope may be infinite.
        inside = np.all((values.min() < pairs) & (pairs < values.max()), axis=0)
        self.pairs = pairs[:, inside & (pairs[0] != pairs[1])]
        self.count = self.pairs.shape[1]
        self.enough = max(_LEAST_GAIN, _EVIDENCE / max(self.count, 1))

    def gain(self, transform: Transform) -> float:
        """What it adds to the log likelihood of a step, which is taken to be Laplace's."""
        if not self.count:
            return 0.0
        before, after = (
            np.abs(a - b).mean() for a, b in (self.pairs, transform.forward(self.pairs))
        )
        return float(np.log(before / after) + np.log(transform.derivative(self.pairs)).mean())
