"""The calibrated likelihood of a kernel and a mean together, from an adjustment of the kernel's.

Under a mask a Whittle likelihood is far too sure of a mean, so it must say nothing about one. With
r the values less the mean, the likelihood is therefore split in two:

    log p(r | θ) = log p(θ | r) + log p(r),    under a flat prior on θ.

The first part is the adjusted likelihood Q, moved to where the estimate would be for these
residuals: Q(θ - Δ(r)), with Δ one scoring step. A move leaves the integral over θ as it was, so
this part has no say in the mean, and is as proper as Q.

The second part is Vecchia's likelihood with θ integrated out. Near the estimate its factor is
taken to be linear, (W + Σ δ_j W_j) / s, with an overall scale s. That is a regression of W r on the
W_j r, whose coefficients and scale integrate in closed form:

    log p(r) = -(n/2) log RSS - ½ log det P,    with P the precision of δ.

Leaving δ at zero would treat the range as known, and make the interval of a level too narrow.
"""

import weakref
from functools import lru_cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.compilation import stage
from dwjax._runtime.types import AnyArray, Matrix, PyTree, Shape, Vector
from dwjax.data.grid import Grid
from dwjax.data.kinds import as_gridded
from dwjax.inference.adjust.base import Adjustment
from dwjax.inference.adjust.simulated import adjustable
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.lag_table import as_cross_table, between, cell_numbers, lag_table
from dwjax.spatial.layouts import Lattice
from dwjax.spatial.likelihood import AdjustableTerms, Scoring
from dwjax.spatial.vecchia.conditionals import rows_of
from dwjax.spatial.vecchia.neighbours import NO_CELL

# A mask may be traced, so no search can use it. Each value instead takes the best observed
# neighbours among those that it has on the whole lattice. More candidates cope with larger gaps and
# stronger anisotropy, and more neighbours with more noise, at a cost in every step of a sampler.
_CANDIDATES = 80
_NEIGHBOURS = 30
_ROWS_AT_A_TIME = 1024  # of W; more would take more memory, and no less time
_JITTER = 1e-10  # of the variance, so that a very smooth kernel has a factor
# The share of the regression's gain that counts. With all of it, δ could cancel a level that is far
# off, as a unit root does, and the level's likelihood would have flat tails.
_SHARE_OF_GAIN = 0.9


class MeanLikelihood(eqx.Module):
    """All that the two parts need and that does not depend on the residuals.

    Attributes:
        patterns: For each value, the flat indices of its neighbours and then of itself.
        rows: W and then each W_j, in those columns. The rows of missing values are zero.
        precision: That of δ apart from the regression: from the determinant, and a unit prior.
        count: n, the number of observed values.
        forms: What gives the score of any residuals at the estimate.
        scoring: The fitted values' score there, and H.
        offset: The second part at the fitted values, which is taken out so that ℓ is Q there.
    """

    patterns: Array
    rows: Array
    precision: Matrix
    count: Array
    forms: PyTree
    scoring: Scoring
    offset: Array

    def log_prob(self, adjustment: Adjustment, vector: Vector, residuals: Array) -> Array:
        """For residuals that are zero in the gaps, at the kernel's unconstrained vector."""
        terms, powers = adjustable(adjustment.fit).terms, adjustment.fit.space.scale_powers
        change = terms.with_values(residuals).score_from(self.forms) - self.scoring.score
        of_kernel = adjustment.function()(vector - self._shift(change, powers))
        return of_kernel + self.marginal(residuals) - self.offset

    def _shift(self, change: Array, powers: np.ndarray) -> Array:
        """Δ, from the change in the score. It is exact for a change of overall scale."""
        information = self.scoring.information
        along = powers @ information @ powers
        growth = jnp.maximum(powers @ change / jnp.where(along > 0, along, 1), 1e-12 - 1)
        rest = (change - growth * information @ powers) / (1 + growth)
        # A scoring step holds only nearby. So a parameter that the data say nothing about stays
        # where it is, and no step is longer than 1.
        step = jnp.linalg.solve(information + jnp.eye(len(powers)), rest)
        return jnp.log1p(growth) * powers + step / jnp.sqrt(1 + step @ step)

    def marginal(self, residuals: Array) -> Array:
        """log p(r), up to a constant."""
        whitened = jnp.sum(self.rows * residuals.ravel()[self.patterns][None], axis=-1)
        products = whitened @ whitened.T
        variance = products[0, 0] / self.count
        root = jnp.linalg.cholesky(products[1:, 1:] / variance + self.precision)
        slopes = jax.scipy.linalg.solve_triangular(root, products[0, 1:] / variance, lower=True)
        left = variance * (1 - _SHARE_OF_GAIN * slopes @ slopes / self.count)
        return -self.count / 2 * jnp.log(left) - jnp.log(jnp.diag(root)).sum()


# By the `id` of an adjustment, for as long as it lives. A model is run many times before it is
# compiled, and building W takes as long as hundreds of steps.
_built: dict[int, MeanLikelihood] = {}


def mean_likelihood(adjustment: Adjustment) -> MeanLikelihood:
    """The `MeanLikelihood` of this adjustment's field, at its estimate."""
    if id(adjustment) in _built:
        return _built[id(adjustment)]
    fit = adjustment.fit
    field = as_gridded(fit.likelihood.field)
    candidates = _earlier_values(field.grid.shape, len(field.variables))
    errors = np.zeros(field.values.shape) if field.errors is None else field.errors
    likelihood = _build(
        adjustable(fit).terms, fit.space, fit.vector, field.grid, field.values, errors, candidates
    )
    if is_concrete(likelihood):
        _remember(adjustment, likelihood)
    return likelihood


class _Packed(eqx.Module):
    adjustment: Adjustment
    likelihood: MeanLikelihood


def packed(arguments: PyTree) -> PyTree:
    """A model's arguments, with each adjustment joined by its `MeanLikelihood` if that is built.

    A program that takes an adjustment as an input would otherwise build W at each of its steps.
    """
    return jax.tree.map(
        lambda node: _Packed(node, _built[id(node)]) if id(node) in _built else node,
        arguments,
        is_leaf=lambda node: isinstance(node, Adjustment),
    )


def unpacked(arguments: PyTree) -> PyTree:
    """The inverse of `packed`, inside that program."""

    def unpack(node: PyTree) -> PyTree:
        if not isinstance(node, _Packed):
            return node
        _remember(node.adjustment, node.likelihood)
        return node.adjustment

    return jax.tree.map(unpack, arguments, is_leaf=lambda node: isinstance(node, _Packed))


def _remember(adjustment: Adjustment, likelihood: MeanLikelihood) -> None:
    _built[id(adjustment)] = likelihood
    weakref.finalize(adjustment, _built.pop, id(adjustment), None)


@lru_cache(maxsize=1)
def _earlier_values(shape: Shape, num_variables: int) -> np.ndarray:
    """For each value, the nearest ones before it in Vecchia's order, and then itself.

    The variables take turns at each cell. The rows are in chunks, padded with `NO_CELL`.
    """
    lattice, metric = Lattice(shape, (1.0,) * len(shape)), np.eye(len(shape))
    order = lattice.coarse_to_fine(np.arange(lattice.size), metric)
    cells = lattice.earlier(order, metric, _CANDIDATES)
    cells = cells[:, ::-1]  # the cell itself, and then the others from the nearest
    values = cells[..., None] + lattice.size * np.arange(num_variables, dtype=np.int32)
    values = np.where(cells[..., None] == NO_CELL, NO_CELL, values).reshape(len(cells), -1)
    blocks = []
    for variable in range(num_variables):
        blocks.append(np.column_stack([values, values[:, variable]]))
        blocks[-1][:, variable:num_variables] = NO_CELL
    rows = np.concatenate(blocks)
    rows = np.pad(rows, [(0, -len(rows) % _ROWS_AT_A_TIME), (0, 0)], constant_values=NO_CELL)
    return rows.reshape(-1, _ROWS_AT_A_TIME, rows.shape[1])


@stage(calls=_NEIGHBOURS)
def _build(
    terms: AdjustableTerms,
    space: ParameterSpace,
    vector: Vector,
    grid: Grid,
    fitted: AnyArray,
    errors: AnyArray,
    candidates: AnyArray,
) -> MeanLikelihood:
    def table_at(vector: Vector) -> Array:
        return as_cross_table(lag_table(space.kernel(vector), grid.shape, grid.spacing), grid.ndim)

    table, derivative = jax.linearize(table_at, vector)
    table_changes = jax.lax.map(derivative, jnp.eye(len(vector)))
    numbers = jnp.asarray(cell_numbers(grid.shape, len(table)))
    observed = jnp.append(jnp.ravel(grid.mask), False)  # `NO_CELL` reads the last entry
    noise = jnp.where(grid.mask, errors, 0).ravel() ** 2
    first, second = np.tril_indices(_NEIGHBOURS + 1, -1)

    def of_chunk(values: Array) -> tuple[Array, Array]:
        others, itself = values[:, :-1], values[:, -1:]
        # Nearness is the correlation that the value's own variable has between the two cells.
        alike = others % grid.size + itself // grid.size * grid.size
        nearness = jnp.abs(between(table, numbers[alike], numbers[itself]))
        best = jax.lax.top_k(jnp.where(observed[others], nearness, -1), _NEIGHBOURS)[1]
        patterns = jnp.column_stack([jnp.take_along_axis(others, best, axis=1), itself])
        present, places = observed[patterns.T] & observed[itself.T], numbers[patterns.T]

        def rows_for(table: Array) -> Array:
            pairs = between(table, places[first], places[second])
            variances = between(table, places, places) * (1 + _JITTER) + noise[patterns.T]
            entries = [jnp.where(present[first] & present[second], pairs, 0), variances]
            return jnp.where(present.T, rows_of(jnp.concatenate(entries)), 0)

        rows, change_of = jax.linearize(rows_for, table)
        return patterns, jnp.concatenate([rows[None], jax.lax.map(change_of, table_changes)])

    patterns, rows = jax.lax.map(of_chunk, candidates)
    patterns = patterns.reshape(-1, _NEIGHBOURS + 1)[: grid.mask.size]
    rows = rows.swapaxes(0, 1).reshape(len(vector) + 1, -1, _NEIGHBOURS + 1)[:, : grid.mask.size]
    # What a change does to the whole diagonal alike belongs to s. The rest lowers log det W by half
    # of its square.
    present, count = observed[patterns[:, -1]], observed.sum()
    growths = rows[1:, :, -1] / jnp.where(present, rows[0, :, -1], 1)[None]
    overall = growths.sum(1) / count
    uneven = jnp.where(present[None], growths - overall[:, None], 0)
    rows = rows.at[1:].add(-overall[:, None, None] * rows[:1])
    scoring, forms = terms.expand(space, vector)
    precision = uneven @ uneven.T + jnp.eye(len(vector))
    parts = jnp.maximum(patterns, 0), rows, precision, count, forms, scoring
    offset = MeanLikelihood(*parts, jnp.zeros(())).marginal(jnp.where(grid.mask, fitted, 0))
    return MeanLikelihood(*parts, offset)
