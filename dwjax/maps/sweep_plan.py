"""The order in which a sweep visits its targets, and the neighbours on which it conditions them.

Targets are sorted into levels, from coarse to fine: those at level ℓ and above are spread evenly,
2^ℓ units apart. The targets of one level that lie together form a group. A group is conditioned on
all its members' neighbours, which are of three kinds:

- the values around it at its own spacing, whether observed or visited before;
- a few from the next coarser levels, which reach farther;
- observed values at finer spacings, which show the level and the slope at the edge of a gap.

How many are needed depends on the kernel, so that is measured. Where values have known errors, the
nearest of the more precise ones are neighbours too, and values that are far vaguer than the field
and than the other values are not looked for at all.
"""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dwjax.spatial.cholesky import neighbour_gains
from dwjax.spatial.covariances import Covariance
from dwjax.spatial.layouts import Lattice, Layout
from dwjax.spatial.vecchia.neighbours import nearest, precision_classes

MOST_DENSE = 1200  # values, observed and wanted, that are kriged exactly as one group
_LARGEST_GROUP = 96  # targets: larger groups share more neighbours, and need more probes
_GROUP_BITS = 6  # a group's box holds 2⁶ boxes of its level
_LARGEST_MATRIX = 448  # rows, beyond which a group is split, since its factor costs their cube
_LEAF = 32  # values in a leaf of a tree: more make it quicker to build, and slower to search
_FEWEST_IN_A_BOX = 4  # values, which sets the finest level that is used
_SITES_SAMPLED = 12  # at which the need for neighbours is measured, for a factorisation each
_MOST_AROUND = 80  # neighbours of a target at its own spacing
_MOST_FINER = 32  # likewise at each finer spacing
_OF_OTHER_VARIABLES = 4
_NEAREST_REACH = 5.0  # how far the nearest observed values are sought, in spacings of its level
_FINER_REACH = 3.0  # likewise for those at finer spacings and of other variables
_NEEDED_PER_BOX = 12  # a box pins the field down if it holds one in this many of those needed
_JITTER_SHARE = 0.01  # of the least kriging variance: more is steadier, and less exact
# A value is vague, and is no one's neighbour, if its error is this many times the field's sd,
_VAGUE_RATIO = 20
_PRECISE_SHARE = 0.01  # and as many times the error that this share of the values stay within.


class Effort(NamedTuple):
    """How many neighbours and probes a sweep has. More are closer to exact kriging, and slower.

    Attributes:
        excess_variance: Neighbours are enough if the variance that they leave is within this share
            of the least possible.
        most_needed: A bound on that need, and so on the time that a smooth and noisy kernel takes.
        fewest_around: The fewest neighbours that a target has at its own spacing.
        fewest_finer: The fewest at each finer spacing.
        coarser: How many it has on each of the next two coarser levels.
        num_probes: The columns from which `sweep` finds the variance, at least `_LARGEST_GROUP`.
    """

    excess_variance: float
    most_needed: int
    fewest_around: int
    fewest_finer: int
    coarser: tuple[int, int]
    num_probes: int


# `benchmarks.maps.prediction_accuracy` measures the error that this leaves.
NEARLY_EXACT = Effort(
    0.01, most_needed=320, fewest_around=28, fewest_finer=8, coarser=(6, 3), num_probes=128
)


class Group(NamedTuple):
    """Targets that are kriged together.

    Attributes:
        start: The first target's place in the order of the sweep.
        stop: The place after the last.
        observed: Its observed neighbours, as places among the observed values.
        earlier: Its neighbours among the targets, as places in the order.
        shape: Equal for groups with the same covariance matrix, or `None` if it has no like.
    """

    start: int
    stop: int
    observed: np.ndarray
    earlier: np.ndarray
    shape: int | None = None


class SweepPlan(NamedTuple):
    """All that a sweep needs apart from the covariance. Similar kernels can share one.

    Attributes:
        observed: The observed values, by flat index.
        targets: The values to predict, likewise, in the order of the sweep.
        order: For each of those, its place among the targets as they were given.
        groups: In order.
        jitter: For each variable, the share of its noise that its simulated targets keep. Without
            it, a very smooth kernel would magnify the small disagreements between groups.
        error_jitter: For each variable, a variance that its simulated targets get for the same
            reason, where the noise of the data is in their known errors.
        num_probes: As in `Effort`.
    """

    observed: np.ndarray
    targets: np.ndarray
    order: np.ndarray
    groups: list[Group]
    jitter: np.ndarray
    error_jitter: np.ndarray
    num_probes: int

    @property
    def work(self) -> int:
        """The number of entries in all the groups' matrices, which a sweep's time follows."""
        return sum(len(self.values_of(group)) ** 2 for group in self.groups)

    def values_of(self, group: Group) -> np.ndarray:
        """The flat indices of a group's observed neighbours, earlier targets and own targets."""
        parts = self.observed[group.observed], self.targets[group.earlier]
        return np.concatenate([*parts, self.targets[group.start : group.stop]])


def plan_sweep(
    layout: Layout,
    covariance: Covariance,
    observed: np.ndarray,
    targets: np.ndarray,
    effort: Effort,
) -> SweepPlan:
    """The plan for these values, with as many neighbours as the covariance needs."""
    if len(observed) + len(targets) <= MOST_DENSE:
        order = np.arange(len(targets))
        group = Group(0, len(targets), np.arange(len(observed)), order[:0])
        no_jitter = np.zeros(len(covariance.sds))
        return SweepPlan(observed, targets, order, [group], no_jitter, no_jitter, effort.num_probes)
    search = _Search(layout, covariance, observed, targets, effort)
    groups, keys = list(search.groups()), list[bytes]()
    rest = search.jitter, search.error_jitter, effort.num_probes
    plan = SweepPlan(observed, targets[search.order], search.order, groups, *rest)
    if covariance.error_variances is not None or not isinstance(layout, Lattice):
        return plan  # no two groups have the same covariance matrix
    for group in groups:
        sizes = [len(group.observed), len(group.earlier)]
        keys.append(np.append(layout.relative(plan.values_of(group)), sizes).tobytes())
    repeated = (key for key, count in Counter(keys).items() if count > 1)
    shapes = {key: shape for shape, key in enumerate(repeated)}
    pairs = zip(groups, keys, strict=True)
    return plan._replace(groups=[group._replace(shape=shapes.get(key)) for group, key in pairs])


class _Search:
    """The levels of the values, and the trees in which to find their neighbours.

    Its arrays have a row for each observed value, and then for each target as they were given.
    """

    def __init__(
        self,
        layout: Layout,
        covariance: Covariance,
        observed: np.ndarray,
        targets: np.ndarray,
        effort: Effort,
    ) -> None:
        self.effort = effort
        self.values, metric = np.concatenate([observed, targets]), covariance.metric()
        self.variables, self.sites = np.divmod(self.values, layout.size)
        self.is_observed = np.arange(len(self.values)) < len(observed)
        self.positions = layout.positions(self.sites, metric)
        self.boxes, self.no_site = layout.z_order(self.sites, metric), layout.size
        # On a lattice, this tiny shift of every query breaks ties in the same way at every cell.
        self.nudge = 1e-4 * self.boxes.unit * np.log(np.arange(self.positions.shape[1]) + np.pi)
        self.levels, count = np.zeros(len(self.values), int), len(covariance.sds)
        self.needed = np.zeros(count, int)
        self.jitter, self.error_jitter = np.zeros((2, count))
        self.errors = np.zeros(len(self.values))
        if (errors := covariance.errors_of(observed)) is not None:
            self.errors[: len(observed)] = errors
        self.classes = precision_classes(self.errors)
        self._trees: dict[tuple[int, int, bool, int | None], tuple[KDTree, np.ndarray]] = {}
        for variable in range(count):
            self._assign_levels(variable, covariance)
        self.order = np.lexsort((self.boxes.codes[len(observed) :], -self.levels[len(observed) :]))
        self.swept = len(observed) + self.order
        # For each variable and site, its place among the observed values and in the sweep's order.
        self.places = np.full((2, count, layout.size + 1), len(self.values), np.int32)
        for places, rows in zip(self.places, (np.arange(len(observed)), self.swept), strict=True):
            places[self.variables[rows], self.sites[rows]] = np.arange(len(rows))

    def groups(self) -> Iterator[Group]:
        """Level by level, and within each along the Z-order curve."""
        levels = self.levels[self.swept]
        for level in np.unique(levels)[::-1]:
            [places] = np.nonzero(levels == level)
            rows = self.swept[places]
            boxes = self.boxes.codes[rows] >> self.boxes.shifts[level] + _GROUP_BITS
            neighbours = self._neighbours(rows, level)
            ends = [0, *(np.flatnonzero(np.diff(boxes)) + 1), len(rows)]
            for start, stop in itertools.pairwise(ends):
                yield from self._split(int(places[start]), neighbours[start:stop])

    def _split(self, start: int, neighbours: np.ndarray) -> Iterator[Group]:
        """One group for these targets, or groups for its halves if its matrix would be too large.

        A neighbour is a site, and brings every variable that is known there.
        """
        if (count := len(neighbours)) <= _LARGEST_GROUP:
            observed, visited = self.places[:, :, _distinct(neighbours)].reshape(2, -1)
            observed, earlier = observed[observed < len(self.values)], visited[visited < start]
            largest = max(_LARGEST_MATRIX, 3 * self.needed.max()) * np.sqrt(len(self.needed))
            if count == 1 or len(observed) + len(earlier) + count <= largest:
                yield Group(start, start + count, observed, earlier)
                return
        yield from self._split(start, neighbours[: count // 2])
        yield from self._split(start + count // 2, neighbours[count // 2 :])

    def _assign_levels(self, variable: int, covariance: Covariance) -> None:
        is_variable, codes = self.variables == variable, self.boxes.codes
        observed, wanted = (
            np.flatnonzero(is_variable & self.is_observed),
            is_variable & ~self.is_observed,
        )
        errors = self.errors[observed]
        if errors.any():
            vague = errors > _VAGUE_RATIO * max(np.quantile(errors, _PRECISE_SHARE), 1)
            self.levels[observed[vague]] = -1  # which no tree holds
            is_variable[observed[vague]], observed = False, observed[~vague]
        self.levels[observed] = self.boxes.of_rows(observed).leading_levels()
        if not wanted.any():
            return
        self._measure_needs(variable, self.positions[wanted], covariance)
        boxes = self.boxes.of_rows(wanted)
        # Where a box holds enough data to pin the field down, its targets need not come early.
        enough = max(self.needed[variable] // _NEEDED_PER_BOX, 1)
        levels = np.minimum(
            boxes.leading_levels(), boxes.level_holding(codes[observed], enough) - 1
        )
        # Levels finer than the spacing of the values would only break up the groups.
        finest = boxes.level_holding(_distinct(codes[is_variable]), _FEWEST_IN_A_BOX) - 1
        self.levels[wanted] = np.clip(np.maximum(levels, finest), 0, self.boxes.top)

    def _measure_needs(self, variable: int, targets: np.ndarray, covariance: Covariance) -> None:
        """Krige a few observed values next to targets from more and more of their neighbours.

        A rough field needs a dozen. A smooth one needs more, and a noisy one can need hundreds.
        """
        tree, rows = self._tree(variable, 0, observed_only=True)
        sample = targets[np.linspace(0, len(targets) - 1, _SITES_SAMPLED).astype(int)]
        centres = tree.data[nearest(tree, sample + self.nudge, 1)[:, 0]] + self.nudge
        most = min(self.effort.most_needed, tree.n)
        near = np.roll(rows[nearest(tree, centres, most)], -1, axis=1)
        noise, counts, variances = covariance.noise[variable, variable] + 1e-10, [], []
        matrices = covariance.signal_matrices(self.values[near])
        for errors, matrix in zip(self.errors[near[:, :-1]], matrices, strict=True):
            matrix[np.diag_indices(len(matrix))] += noise + np.append(errors**2, 0)
            gains, left = neighbour_gains(matrix, covariance.kernel)
            variances.append(max(left - noise, 1e-10))
            excess = np.cumsum(gains[::-1]) / variances[-1]
            counts.append(np.count_nonzero(excess > self.effort.excess_variance))
        self.needed[variable] = max(np.quantile(counts, 0.75), 1)
        self.jitter[variable] = _JITTER_SHARE * min(min(variances) / noise, 1)
        # A target may be at a precise value, whose variance is then no more than that of its error.
        self.error_jitter[variable] = _JITTER_SHARE * min(*variances, self.errors[rows].min() ** 2)

    def _neighbours(self, rows: np.ndarray, level: int) -> np.ndarray:
        """For each of these targets, its own site and its neighbours', padded with `no_site`."""
        blocks = []
        for variable in np.unique(self.variables[rows]):
            chosen = self.variables[rows] == variable
            layers = self._layers(variable, level, self.positions[rows[chosen]] + self.nudge)
            blocks.append(
                (chosen, np.column_stack([self.sites[rows[chosen]].astype(np.int32), *layers]))
            )
        width = max(block.shape[1] for _, block in blocks)
        neighbours = np.full((len(rows), width), self.no_site, np.int32)
        for chosen, block in blocks:
            neighbours[chosen, : block.shape[1]] = block
        return neighbours

    def _layers(self, variable: int, level: int, queries: np.ndarray) -> Iterator[np.ndarray]:
        """The neighbours of each kind, for targets at these positions."""
        spacing, needed, effort = self.boxes.unit * 2.0**level, self.needed[variable], self.effort
        at_each_finer = int(np.clip(0.4 * needed, effort.fewest_finer, _MOST_FINER))

        def sites(
            searched: int,
            level: int,
            count: int,
            reach: float | None = None,
            worst: int | None = None,
        ) -> np.ndarray:
            """The nearest at this level or above; given a reach, among the observed values only."""
            tree, rows = self._tree(searched, level, reach is not None, worst)
            near = nearest(tree, queries, max(min(count, tree.n), 1), (reach or np.inf) * spacing)
            return np.append(self.sites[rows], self.no_site).astype(np.int32)[near]

        yield sites(variable, level, int(np.clip(needed, effort.fewest_around, _MOST_AROUND)))
        for coarser, count in enumerate(effort.coarser, 1):
            yield sites(variable, level + coarser, count)
        if level or needed > effort.fewest_around:
            yield sites(variable, 0, max(3 * needed // 2, effort.fewest_finer), _NEAREST_REACH)
        observed = self.is_observed & (self.variables == variable) & (self.levels >= 0)
        sizes = np.cumsum(np.bincount(self.levels[observed])[::-1])[::-1]
        for finer in range(1, min(level, len(sizes))):
            if sizes[finer] < 0.9 * sizes[0]:  # otherwise it repeats the nearest observed values
                yield sites(variable, finer, at_each_finer, _FINER_REACH)
        # Each set of more precise values is searched if it is at most half of the one before.
        within = np.cumsum(np.bincount(self.classes[observed]))
        size = within[-1]
        for worst in reversed(range(len(within))):
            if 0 < within[worst] <= size / 2:
                size = within[worst]
                yield sites(variable, 0, at_each_finer, np.inf, worst)
        for other in set(range(len(self.needed))) - {variable}:
            yield sites(other, 0, _OF_OTHER_VARIABLES, _FINER_REACH)

    def _tree(
        self, variable: int, level: int, observed_only: bool, worst: int | None = None
    ) -> tuple[KDTree, np.ndarray]:
        """A tree of one variable's values at this level and above, and their rows.

        `worst` is the least precise class that it holds.
        """
        if (key := (variable, level, observed_only, worst)) not in self._trees:
            chosen = (self.variables == variable) & (self.levels >= level)
            if worst is not None:
                chosen &= self.classes <= worst
            rows = np.flatnonzero(chosen & self.is_observed if observed_only else chosen)
            tree = KDTree(self.positions[rows], _LEAF, balanced_tree=False, compact_nodes=False)
            self._trees[key] = tree, rows
        return self._trees[key]


def _distinct(numbers: np.ndarray) -> np.ndarray:
    """As `np.unique`, which on integers uses a hash table that is many times slower than a sort."""
    numbers = np.sort(numbers, axis=None)
    return numbers[np.append(True, numbers[1:] != numbers[:-1])]
