"""A prediction on the Gaussian scale, brought back to the data's own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dwjax._runtime.checks import warn
from dwjax.data.field import Field
from dwjax.data.kinds import Data
from dwjax.data.points import Points
from dwjax.maps.result import Prediction
from dwjax.response.marginals import Marginals, mixture_moments
from dwjax.response.transforms import IDENTITY, Transform

# A mean rests on the tail if it is this many times the median, and if capping the distribution at
# the largest datum would take this share off it.
_MEAN_OVER_MEDIAN, _SHARE_IN_TAIL = 2.0, 0.1


def on_data_scale(
    each: Sequence[Prediction], data: Data, transforms: Sequence[Transform]
) -> list[Prediction]:
    """`back_transformed` for each variable, with a warning of any mean that rests on a far tail."""
    found = list(map(back_transformed, each, data.variables, transforms))
    doubts = [data.about_variable(index, _unseen_tail(own)) for index, own in enumerate(found)]
    return [
        replace(own, warnings=(*own.warnings, *warn(doubt)))
        for own, doubt in zip(found, doubts, strict=True)
    ]


def back_transformed(
    gaussian: Prediction, data: Field | Points, transform: Transform
) -> Prediction:
    """The prediction put through the inverse of the transform, with `data` as its `field`."""
    if transform == IDENTITY:
        return gaussian
    mean, sd = transform.inverse(gaussian.mean), gaussian.sd.copy()
    draws = transform.inverse(gaussian.draws)
    known = ~np.isnan(mean)
    if (joint := gaussian.joint) is not None:
        # Each member goes through the inverse by itself. One normal distribution with their pooled
        # variance would have a thinner tail, and after a log too low a mean.
        members = joint.ensemble.means[:, joint.columns], joint.ensemble.sds[:, joint.columns]
        mean[joint.places], sd[joint.places] = mixture_moments(*members, transform)
        known &= ~joint.places
        joint = replace(joint, gaussian_draws=gaussian.draws[:, joint.places])
    if gaussian.at is None:  # there and back would change the last digit of an observed value
        mean[known] = draws[:, known] = data.values[known]
    marginals = Marginals(gaussian.mean, gaussian.sd, transform)
    return replace(
        gaussian, mean=mean, sd=sd, draws=draws, field=data, gaussian=marginals, joint=joint
    )


def _unseen_tail(prediction: Prediction) -> list[str]:
    marginals = prediction.marginals
    if (transform := marginals.transform).kind not in ("power", "asinh") or (
        prediction.family and prediction.family.link
    ):
        return []
    low, highest = transform.bounds[0], float(np.nanmax(prediction.field.values))
    low = low if np.isfinite(low) else float(np.nanmin(prediction.field.values))
    lopsided = prediction.mean - low > _MEAN_OVER_MEDIAN * (marginals.quantile(0.5) - low)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = marginals.where(lopsided).share_beyond(low, highest)
    if not (count := np.count_nonzero(shares > _SHARE_IN_TAIL)):
        return []
    return [
        f"At {count:,} {prediction.places.place_word}(s), up to {np.nanmax(shares):.0%} of the "
        f"mean comes from a tail above the largest observed value, {highest:.4g}. The data cannot "
        "check that tail, so there the mean and the sd may be far off. The median, which is the "
        "quantile at 0.5, does not depend on it."
    ]
