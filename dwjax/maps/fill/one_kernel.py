"""Kriging with one fitted kernel, or with local kernels, as a candidate."""

from dataclasses import dataclass, replace

import numpy as np

from dwjax.maps.back_transform import LatentMap
from dwjax.maps.destinations import Destination
from dwjax.maps.ensemble import Ensemble
from dwjax.maps.fill.blend import HeldOutForecasts, fit_blend
from dwjax.maps.fill.candidate import Candidate
from dwjax.maps.fill.filling import Filling
from dwjax.maps.fill.folds import Fold
from dwjax.maps.kriging import Kriging
from dwjax.maps.mixture import draw_generators
from dwjax.maps.sweep import sweep
from dwjax.response.response import Response
from dwjax.response.transforms import Transform


@dataclass(eq=False)
class OneKernel(Candidate):
    """The kernel and the trend were fitted once, with the hidden values included.

    Attributes:
        trend: Its place among the filling's trends.
        large_scales: Whether the fit heeded the large scales most.
    """

    filling: Filling
    destination: Destination
    kriging: Kriging
    trend: int
    large_scales: bool

    def held_out(self, fold: Fold) -> np.ndarray:
        task = self.kriging.task.held_out(fold.kept, fold.scored)
        return self.kriging.held_out(task, self.filling.neighbours[fold]).mean_and_sd()

    def predict(self, with_draws: bool = True) -> LatentMap:
        kriging, num_draws = self.kriging, self.filling.num_draws * with_draws
        kriged = kriging.approximate(draw_generators(self.filling.key, num_draws))
        ensemble = Ensemble.of(kriging.task, kriging.neighbours, [self.kernel], [kriged])
        return LatentMap(self.destination, kriged, replace(ensemble, predictor=type(kriging)))

    def crps_under(self, transforms: list[Transform], variable: int) -> list[float]:
        """The held-out CRPS under each transform of one variable, for the price of one kriging.

        Kriging weights depend on the kernel's shape and not on its amplitude, and a transform
        changes the shape little. So the transforms share this kernel's weights, as columns of one
        sweep. Each has its own trend and local roughness, and an sd that is calibrated as a
        blend's is. The other variables stay as they are.
        """
        task, covariance = self.kriging.task, self.kriging.covariance
        rows, sd = task.variables == variable, covariance.sds[variable]
        stretches, trends, residuals, others = [], [], [], list[Kriging]()
        for transform in transforms:
            # The kernel ties this variable to the others, so it has to keep its spread.
            values, latent = task.values.copy(), transform.forward(self.filling.task.values[rows])
            stretches.append(latent.std() / task.values[rows].std())
            values[rows] = latent / stretches[-1]
            others.append(other := self.kriging.of_values(values))
            trends.append(other.columns @ other.trend.coefficients)
            residuals.append(other.scaled - trends[-1])

        def held_out(fold: Fold) -> np.ndarray:
            plan = self.filling.neighbours[fold].plan
            swept = sweep(plan, covariance, np.transpose(residuals)[fold.kept])
            means, scales = (
                sd * (swept.means.T + np.array(trends)[:, fold.scored]),
                np.c_[stretches],
            )
            roughness = [
                other.roughness(other.task.held_out(fold.kept, fold.scored), mean)
                for other, mean in zip(others, means, strict=True)
            ]
            sds = sd * scales * np.sqrt(swept.variance)
            return np.stack([scales * means, sds, np.array(roughness)], axis=1)

        hold_out, scores = self.hold_outs[variable], []
        for transform, forecast in zip(transforms, hold_out.gather(held_out), strict=True):
            held = HeldOutForecasts.of(hold_out, transform, forecast[None])
            # With one model there are no weights to resample, so the generator has no effect.
            calibrated = fit_blend(held, np.random.default_rng(0))(held.forecasts)
            scores.append(hold_out.crps(Response((transform,) * len(covariance.sds)), calibrated))
        return scores
