"""What one call of `fill` asks for, and the folds and neighbours that its candidates share."""

from concurrent.futures import Future

import numpy as np
from jax import Array

from dwjax._runtime.checks import warn
from dwjax._runtime.keys import host_generator
from dwjax._runtime.threads import cached_in_parallel, in_background
from dwjax.data.trend import ResolvedTrend
from dwjax.inference.checks.checks import outlier_warnings
from dwjax.kernels.base import Kernel
from dwjax.maps.destinations import Destination
from dwjax.maps.fill.candidate import HoldOut
from dwjax.maps.fill.folds import Fold, make_folds
from dwjax.maps.kriging import Neighbours
from dwjax.maps.sweep_plan import NEARLY_EXACT, Effort
from dwjax.maps.task import Task
from dwjax.spatial.covariances import Covariance

# Up to this many values are too few to hold any out in folds, and get a posterior instead.
MOST_VALUES = 300
# A blend's sd is calibrated on the folds, so its kriging need not be as close to exact as that of
# `predict`. Smooth and noisy cubes would take several times as long if it were.
USUAL_EFFORT = NEARLY_EXACT._replace(most_needed=100)
# On a real map the kernel's own misfit matters more than distant neighbours do, so fewer are used.
# `benchmarks.maps.filling halves` scores these numbers.
EFFORT_FOR_A_MAP = Effort(
    0.04, most_needed=100, fewest_around=16, fewest_finer=4, coarser=(4, 2), num_probes=96
)
_FEWEST_FOLDS = 2  # which are kept however dear they are
_WORK_IN_FOLDS = 2**25  # as in `SweepPlan.work`: beyond it, further folds are dropped to save time


class Filling:
    """The data, the targets and the options of one call.

    Attributes:
        destination: With the data as they were given.
        trends: Those to try, from the plainest up.
        task: With the first trend, on the data's own scale.
        count: The fewest observed values of any variable.
        neighbours: Those of the real targets, under `None`, and of each fold, once they are found.
        planning: The search for those of the real targets, which runs while models are fitted.
        will_predict: False if models are only chosen, so that this search can be left out.
    """

    def __init__(
        self, destination: Destination, trends: list[ResolvedTrend], num_draws: int, key: Array
    ) -> None:
        self.destination, self.trends = destination, trends
        self.num_draws, self.key, self.generator = num_draws, key, host_generator(key)
        self.data, self.task = destination.data, destination.task(trends[0])
        self.count = int(np.bincount(self.task.variables).min())
        self.neighbours: dict[Fold | None, Neighbours] = {}
        self.planning: Future | None = None
        self.will_predict = True

    @property
    def has_few_values(self) -> bool:
        """Whether the data are one variable with too few values to hold any out."""
        return len(self.data.variables) == 1 and self.count <= MOST_VALUES

    @cached_in_parallel
    def hold_outs(self) -> dict[int, HoldOut]:
        """For each variable that has targets, values that are hidden as its targets lie."""
        layout, observed, targets = self.task.layout, self.task.observed, self.task.targets
        return {
            index: HoldOut(
                self.data, index, make_folds(layout, observed, targets, index, self.generator)
            )
            for index in np.unique(targets // layout.size).tolist() or [0]
        }

    def find_neighbours(self, task: Task, typical: Covariance, effort: Effort) -> None:
        """For the real targets and for each fold. Folds that would take too long are dropped."""
        real = Neighbours(task, typical, effort)
        self.neighbours = {None: real}
        if self.will_predict:
            self.planning = in_background(lambda: real.plan)
        for variable, hold_out in self.hold_outs.items():
            folds, work = list[Fold](), 0
            for fold in hold_out.folds:
                if len(folds) >= _FEWEST_FOLDS and work > _WORK_IN_FOLDS:
                    break
                hidden = task.held_out(fold.kept, fold.scored)
                self.neighbours[fold] = Neighbours(hidden, typical, effort)
                work += self.neighbours[fold].plan.work
                folds.append(fold)
            self.hold_outs[variable] = HoldOut(self.data, variable, folds)

    def gaussian_warnings(self, destination: Destination, kernel: Kernel) -> tuple[str, ...]:
        """Issue any doubts about the targets, and about outliers on this destination's scale."""
        trend = self.trends[-1 if self.count > MOST_VALUES else 0]
        outliers = outlier_warnings(destination.latent_data, trend, kernel)
        return warn(destination.problems() + outliers)
