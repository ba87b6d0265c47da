"""From kriged values to a result on the data's scale: the one ending of `predict` and `fill`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dwjax._runtime.checks import warn
from dwjax.data.field import Field
from dwjax.data.points import Points
from dwjax.maps.destinations import Destination
from dwjax.maps.ensemble import Ensemble, Joint
from dwjax.maps.joint_result import Predictions, as_result
from dwjax.maps.kriging import Kriged
from dwjax.maps.result import Choice, Prediction
from dwjax.response.marginals import Marginals, mixture_moments
from dwjax.response.transforms import IDENTITY, Transform

# There is a warning that a mean rests on the tail if it is this many times the median,
_MEAN_OVER_MEDIAN = 2.0
_SHARE_IN_TAIL = 0.1  # and if a cap at the largest datum would take this share off it.


class LatentMap(NamedTuple):
    """A prediction at a destination's targets, on the latent scale of its response.

    Attributes:
        destination: The data and the targets.
        kriged: The mean, the variance and the draws.
        ensemble: The source of further draws, unless there are no targets.
        warnings: Reasons to doubt it, which have been issued.
        target: "observation" or "latent".
    """

    destination: Destination
    kriged: Kriged
    ensemble: Ensemble | None = None
    warnings: tuple[str, ...] = ()
    target: str = "observation"

    def result(self, choices: Mapping[int, Choice] | None = None) -> Prediction | Predictions:
        """What the user gets. `choices` has what `fill` chose for each variable with targets."""
        data, response, each = self.destination.data, self.destination.response, []
        response = response.of_latent_target() if self.target == "latent" else response
        for index, latent in enumerate(self._maps()):
            latent = replace(latent, family=response.family, choice=(choices or {}).get(index))
            prediction = back_transformed(latent, latent.field, response.output(index))
            doubts = warn(data.about_variable(index, _unseen_tail(prediction)))
            each.append(replace(prediction, warnings=(*self.warnings, *doubts)))
        return as_result(data, each)

    def _maps(self) -> Iterator[Prediction]:
        """For each variable: the kriged values at the targets, and elsewhere the known ones."""
        destination, kriged, columns = self.destination, self.kriged, slice(0, 0)
        at, effort = destination.at, (kriged.sd_error, kriged.iterations, kriged.residual)
        rows = destination.data.variables, destination.known(), destination.wanted
        for data, known, wanted in zip(*rows, strict=True):
            mean, wanted = (x.reshape((data if at is None else at).shape) for x in (known, wanted))
            sd, draws = np.abs(0 * mean), np.repeat(mean[None], len(kriged.errors), axis=0)
            columns = slice(columns.stop, columns.stop + int(wanted.sum()))
            mean[wanted], sd[wanted] = kriged.mean[columns], np.sqrt(kriged.variance[columns])
            for draw, errors in zip(draws, kriged.errors, strict=True):
                draw[wanted] = kriged.mean[columns] + errors[columns]
            joint = Joint(self.ensemble, columns, wanted) if self.ensemble else None
            yield Prediction(mean, sd, draws, data, *effort, self.target, (), at=at, joint=joint)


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
    transform = marginals.transform
    if transform.kind not in ("power", "asinh") or prediction.response.has_link:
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
