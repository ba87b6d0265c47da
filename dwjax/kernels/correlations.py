"""A map from the cube (-1, 1)ⁿ onto the correlations that make a matrix-valued kernel valid.

With R = LLᵀ a correlation matrix, the partial correlation of i and j given those before i is

    z_ij = L_ji / √(1 - Σ_(k < i) L_jk²),

and any values in (-1, 1) give a valid R. A multivariate Matérn's correlations are R_ij times a
limit that depends on the two smoothnesses.
"""

from collections.abc import Iterator, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from dwjax._runtime.types import AnyArray, Scalar
from dwjax.kernels.parameters import Parameter, all_parameters, value_at


class Coupling(eqx.Module):
    """The free correlations of one kernel.

    Attributes:
        orders: Each variable's ν, or `None` if it is free. Empty if the variables share one.
        order_names: What results call those.
        names: The name of each pair's correlation, with the pairs in order.
        ndim: The number of axes in which the kernel must be valid.
    """

    orders: tuple[Scalar | None, ...]
    order_names: tuple[str, ...] = eqx.field(static=True)
    names: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    ndim: int = eqx.field(static=True)

    def convert(self, params: Mapping[str, AnyArray], *, to_partial: bool) -> dict[str, AnyArray]:
        """Correlations from partial ones, or the reverse.

        Correlations that make no valid matrix give a partial one outside (-1, 1).
        """
        return {name: value for name, value, _ in self._walk(params, to_partial)}

    def log_volume(self, partials: Mapping[str, AnyArray]) -> Scalar:
        """The log Jacobian of the map from partial correlations, which is triangular."""
        return sum(jnp.log(width) for _, _, width in self._walk(partials, False))

    def _walk(
        self, params: Mapping[str, AnyArray], to_partial: bool
    ) -> Iterator[tuple[str, AnyArray, Scalar]]:
        """For each pair: its name, its converted value, and the half-width of its valid interval.

        That interval holds the correlations that are possible, given those of the earlier pairs.
        """
        given = zip(self.order_names, self.orders, strict=True)
        orders = [params[name] if fixed is None else fixed for name, fixed in given]
        root: dict[tuple[int, int], AnyArray] = {}

        def left_of(row: int, columns: int) -> Scalar:
            return (1 - sum(root[row, k] ** 2 for k in range(columns))) ** 0.5

        for name, (i, j) in self.names:
            limit = matern_limit(orders[i], orders[j], self.ndim) if orders else 1.0
            centre = limit * sum(root[i, k] * root[j, k] for k in range(i))
            width = limit * left_of(i, i) * left_of(j, i)
            partial = (params[name] - centre) / width if to_partial else params[name]
            root[j, i] = partial * left_of(j, i)
            yield name, partial if to_partial else centre + width * partial, width


def couplings_of(kernel: eqx.Module, free: Sequence[Parameter], ndim: int) -> tuple[Coupling, ...]:
    """A `Coupling` for each part of the kernel whose free correlations are constrained.

    A `Coregional` for two variables needs none, since any correlation in (-1, 1) is valid there.
    """
    correlations, couplings = [p for p in free if p.role == "correlation"], []
    for owner in dict.fromkeys(p.path[:-2] for p in correlations):
        names = tuple((p.name, p.variables) for p in correlations if p.path[:-2] == owner)
        orders = [p for p in all_parameters(kernel) if p.path[:-1] == (*owner, "nus")]
        if orders or len(names) > 1:
            values = tuple(value_at(kernel, p.path) for p in orders)
            couplings.append(Coupling(values, tuple(p.name for p in orders), names, ndim))
    return tuple(couplings)


def matern_limit(first: Scalar, second: Scalar, ndim: int) -> Scalar:
    """The largest correlation of two Matérn fields of these orders: √(g_ii g_jj) / g_ij."""
    on_device = isinstance(first + second, jax.Array)
    log_gamma, exp = (jax.lax.lgamma, jnp.exp) if on_device else (gammaln, np.exp)

    def log_g(order: Scalar) -> AnyArray:
        return log_gamma(order + ndim / 2) - log_gamma(order + 0.0)

    return exp((log_g(first) + log_g(second)) / 2 - log_g((first + second) / 2))
