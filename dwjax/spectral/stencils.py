"""Small causal stencils, and the filters that predict a cell from them. All is on the host."""

import itertools
import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dwjax.runtime.types import AnyArray, Shape

Offsets = tuple[tuple[int, ...], ...]

_SHORTEST_AXIS = 4
_CELLS_PER_COEFFICIENT = 10
_MOST_CELLS = 2**15  # in a regression
_RIDGE = 1e-10
BROKEN_SHARE = 0.6  # an `unbroken_share` below which filters leave much of the leakage


class Filter(NamedTuple):
    """e_s = Σ_t a_t x_(s+t), which exists where the cell and its whole stencil are observed.

    Attributes:
        offsets: The t, starting with zero.
        coefficients: The a, starting with 1.
        variance: The mean square of e, relative to that of x.
        weight: Its likelihood's share in the sum.
        variable: The one that it filters.
        shared: Whether it is kept only where every variable's filter in the same part exists.
    """

    offsets: Offsets
    coefficients: tuple[float, ...]
    variance: float
    weight: float = 1.0
    variable: int = 0
    shared: bool = False

    @classmethod
    def identity(cls, ndim: int, weight: float = 1.0) -> "Filter":
        """The raw field."""
        return cls(((0,) * ndim,), (1.0,), 1.0, weight)

    @property
    def name(self) -> str:
        """S and the number of neighbours, with their axis if there is just one of several."""
        if len(self.offsets) == 1:
            return "raw"
        [axes] = np.nonzero(np.any(self.offsets, axis=0))
        along = f" along axis {axes[0]}" if len(axes) == 1 < len(self.offsets[0]) else ""
        return f"S{len(self.offsets) - 1}{along}"

    def support(self, mask: np.ndarray) -> np.ndarray:
        """Where e exists."""
        return _support(mask, self.offsets)


def footprint(shape: Shape) -> Offsets:
    """Zero, and the earlier cells within two steps: all that any stencil of this grid may use."""
    steps = (range(-2, 3) if size >= _SHORTEST_AXIS else (0,) for size in shape)
    near = (t for t in itertools.product(*steps) if sum(map(abs, t)) <= 2 and t <= (0,) * len(t))
    return tuple(sorted(near, key=lambda t: (sum(step**2 for step in t), t)))


def fitted_filters(residuals: np.ndarray, mask: np.ndarray) -> list[Filter]:
    """By least squares on residuals of mean square 1, for each stencil that enough cells keep."""
    filters = []
    for offsets in _stencils(mask):
        cells = np.flatnonzero(_support(mask, offsets))
        if len(cells) < _CELLS_PER_COEFFICIENT * len(offsets):
            continue
        cells = cells[np.linspace(0, len(cells) - 1, min(len(cells), _MOST_CELLS)).astype(int)]
        strides = np.cumprod((1, *mask.shape[:0:-1]))[::-1]
        values = residuals.ravel()[cells + (np.array(offsets) @ strides)[:, None]]
        moments = values @ values.T / len(cells) + _RIDGE * np.eye(len(offsets))
        coefficients = np.append(1, -np.linalg.solve(moments[1:, 1:], moments[1:, 0]))
        variance = float(coefficients @ moments @ coefficients)
        filters.append(Filter(offsets, tuple(coefficients.tolist()), variance))
    return filters


def unbroken_share(mask: np.ndarray) -> float:
    """The share of the observed cells whose nearest earlier neighbours are in no gap."""
    nearest = tuple(t for t in footprint(mask.shape) if np.dot(t, t) <= 1)
    beside_a_gap = np.logical_or.reduce(list(shifted(~mask, nearest)))
    return np.count_nonzero(~beside_a_gap) / np.count_nonzero(mask)


def by_variable(filters: tuple[Filter, ...]) -> list[tuple[Filter, ...]]:
    """Each variable's filters, with one for each part of the likelihood."""
    return [tuple(own) for _, own in itertools.groupby(filters, lambda each: each.variable)]


def supports_of(filters: tuple[Filter, ...], masks: np.ndarray) -> np.ndarray:
    """Where each filtered field exists, by variable and then by part, from stacked masks."""
    each = by_variable(filters)
    supports = np.array(
        [[f.support(mask) for f in own] for own, mask in zip(each, masks, strict=True)]
    )
    shared = [f.shared for f in each[0]]
    supports[:, shared] = supports[:, shared].all(axis=0)
    return supports


def shifted(array: AnyArray, offsets: Offsets) -> Iterator[AnyArray]:
    """For each offset t, the array of x_(s+t), with zeros beyond the edges."""
    reach = np.abs(offsets).max(0).tolist()
    padded = array.__array_namespace__().pad(array, [(cells, cells) for cells in reach])
    for offset in offsets:
        starts = np.add(reach, offset).tolist()
        yield padded[tuple(slice(i, i + n) for i, n in zip(starts, array.shape, strict=True))]


def filters_as_text(filters: tuple[Filter, ...]) -> str:
    """JSON that keeps every digit."""
    return json.dumps([each._asdict() for each in filters])


def filters_from_text(text: str) -> tuple[Filter, ...]:
    """The inverse of `filters_as_text`."""
    return tuple(
        Filter(tuple(map(tuple, f.pop("offsets"))), tuple(f.pop("coefficients")), **f)
        for f in json.loads(text)
    )


def _stencils(mask: np.ndarray) -> list[Offsets]:
    """In two dimensions: west and north; the diagonals too; and two west and two north too."""
    every = footprint(mask.shape)
    nested = [tuple(t for t in every if np.dot(t, t) <= squared) for squared in (1, 2, 4)]
    # Gaps that break even the smallest, as missing rows do, may spare a single neighbour.
    if unbroken_share(mask) < BROKEN_SHARE:
        nested += [(every[0], neighbour) for neighbour in nested[0][1:]]
    return [offsets for offsets in dict.fromkeys(nested) if len(offsets) > 1]


def _support(mask: np.ndarray, offsets: Offsets) -> np.ndarray:
    support = np.ones(mask.shape, bool)
    for neighbours in shifted(mask, offsets):
        support &= neighbours
    return support
