"""Kernels for several variables, whose value at a lag is a matrix."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.types import SameArray
from dwjax.data.grid import NUM_VARIABLES
from dwjax.kernels.base import Kernel, Value, require_kernel
from dwjax.kernels.correlations import matern_limit
from dwjax.kernels.isotropic import Matern
from dwjax.kernels.parameters import declared, parameter, variable_pairs
from dwjax.kernels.space import with_first_at_one

_ROUNDING = 1e-10  # how far below zero an eigenvalue of a valid correlation matrix may come out


def _sigmas() -> tuple[Value, ...]:
    return declared("amplitude", name="sigma", per="variable")


def _correlations() -> tuple[Value, ...]:
    return declared("correlation", per="pair", lower=-1.0, upper=1.0, ends=(-1.0, 1.0))


class Coregional(Kernel):
    """σ_i σ_j r_ij k(u): one correlation function k for all the variables.

    A sum of these is the linear model of coregionalisation.

    Args:
        kernel: k. If its amplitude is left out it is 1; if it is given, `sigmas` multiply it.
        sigmas: One for each variable, each a number or `None`. Results call them `sigma_0`,
            `sigma_1` and so on.
        correlation: r, as one number for every pair, a matrix, or the entries above its diagonal
            row by row. Left out, `correlation_0_1`, `correlation_0_2` and so on are estimated.
    """

    kernel: Kernel = eqx.field(metadata={"unitless": True})
    sigmas: tuple[Value, ...] = _sigmas()
    correlation: tuple[Value, ...] = _correlations()

    def __init__(
        self, kernel: Kernel, sigmas: Sequence[Value] = (None, None), correlation: Value = None
    ) -> None:
        kernel = require_kernel(kernel, batched=True)
        self.kernel = with_first_at_one(kernel, "amplitude", "variance")
        self.sigmas = _per_variable(sigmas, "sigmas")
        self.correlation = _per_pair(correlation, len(self.sigmas))

    def __check_init__(self) -> None:
        _require_valid(self, self.correlation, len(self.sigmas), "")

    def covariance(self, lags: Array) -> Array:
        shared = self.kernel.covariance(lags)
        if jnp.shape(shared) != lags.shape[:-1]:
            raise ValueError(f"Coregional takes a kernel for one variable, not {self.kernel!r}.")
        return jnp.tensordot(shared, _at_lag_zero(self.sigmas, self.correlation), 0)

    def is_even(self) -> bool:
        return self.kernel.is_even()


class MultivariateMatern(Kernel):
    """The parsimonious multivariate Matérn of Gneiting, Kleiber and Schlather (2010).

    Entry (i, j) is σ_i σ_j r_ij 2^(1-ν) z^ν K_ν(z) / Γ(ν), with z = r / `scale` and
    ν = (ν_i + ν_j) / 2. So variable i alone is a `Matern` with ρ = `scale` √(2ν_i). The further
    apart two ν are, the lower the limit on their correlation.

    Args:
        scale: The length that all the variables share.
        sigmas: As for `Coregional`.
        nus: One for each variable, likewise. Results call them `nu_0`, `nu_1` and so on.
        correlation: As for `Coregional`. Unless it is zero, it can be fixed only with the `nus`.
    """

    scale: Value = parameter("length")
    sigmas: tuple[Value, ...] = _sigmas()
    nus: tuple[Value, ...] = declared("smoothness", name="nu", per="variable")
    correlation: tuple[Value, ...] = _correlations()
    even: ClassVar[bool] = True

    def __init__(
        self,
        scale: Value = None,
        sigmas: Sequence[Value] = (None, None),
        nus: Sequence[Value] = (None, None),
        correlation: Value = None,
    ) -> None:
        both = _per_variable(sigmas, "sigmas"), _per_variable(nus, "nus")
        count = max(map(len, both))
        # If only one of the two tuples was given, it sets the number of variables for the other.
        self.sigmas, self.nus = ((None,) * count if _all_free(x) else x for x in both)
        if len(self.sigmas) != len(self.nus):
            raise ValueError(f"Give as many sigmas as nus; got {len(sigmas)} and {len(nus)}.")
        self.scale, self.correlation = scale, _per_pair(correlation, count)
        is_fixed = not _all_free(self.correlation) and is_concrete(self.correlation)
        if is_fixed and np.any(self.correlation) and any(nu is None for nu in self.nus):
            raise ValueError(
                "MultivariateMatern: the nus limit the correlation, so fix them too, or leave the "
                "correlation out. To hold it near a value, give it a narrow prior."
            )

    def __check_init__(self) -> None:
        self.check_axes(1)

    def check_axes(self, ndim: int) -> None:
        if not any(value is None for value in (*self.nus, *self.correlation)):
            where = f" with these nus in {ndim} dimension(s)"
            _require_valid(self, self._unlimited(ndim), len(self.nus), where)

    def covariance(self, lags: Array) -> Array:
        count, nus = len(self.nus), jnp.array(self.nus, float)
        rows, columns = np.triu_indices(count)
        entries = jax.lax.map(
            lambda nu: Matern(jnp.sqrt(2 * nu), 1.0, nu).covariance(lags / self.scale),
            (nus[rows] + nus[columns]) / 2,
        )
        shared = jnp.moveaxis(entries, 0, -1)[..., _symmetric(count, np.arange(len(rows)), 0)]
        variances = _at_lag_zero(self.sigmas, self.correlation, self._unlimited(lags.shape[-1]))
        return shared * jnp.broadcast_to(variances, shared.shape)

    def _unlimited(self, ndim: int) -> tuple[Value, ...]:
        """Each correlation over its limit. The kernel is valid if these make a valid matrix."""
        pairs = zip(self.correlation, variable_pairs(len(self.nus)), strict=True)
        return tuple(r / matern_limit(self.nus[i], self.nus[j], ndim) for r, (i, j) in pairs)


def _at_lag_zero(
    sigmas: tuple[Value, ...], correlation: tuple[Value, ...], judged: tuple[Value, ...] = ()
) -> Array:
    """The matrix σ_i σ_j r_ij, or NaN if the correlations are not valid.

    Traced values cannot raise an error, hence the NaN. If `judged` is given, it is those numbers
    that must make a valid correlation matrix.
    """
    count, sds = len(sigmas), jnp.array(sigmas, float)
    checked = jax.lax.stop_gradient(_matrix(count, jnp.array(judged or correlation, float)))
    valid = jnp.linalg.eigvalsh(checked)[0] > -_ROUNDING
    matrix = jnp.outer(sds, sds) * _matrix(count, jnp.array(correlation, float))
    return jnp.where(valid, matrix, jnp.nan)


def _matrix(count: int, correlation: SameArray) -> SameArray:
    """The correlation matrix, from the entries above its diagonal along a first axis."""
    xp = correlation.__array_namespace__()
    entries = xp.concatenate([xp.ones_like(correlation[:1]), correlation])
    return entries[_symmetric(count, np.arange(1, len(entries)), 1)]


def _symmetric(count: int, upper: np.ndarray, offset: int) -> np.ndarray:
    matrix = np.zeros((count, count), int)
    matrix[np.triu_indices(count, offset)] = upper
    return np.maximum(matrix, matrix.T)


def _require_valid(kernel: Kernel, correlation: tuple[Value, ...], count: int, where: str) -> None:
    if _all_free(correlation) or not is_concrete(correlation):
        return
    matrices = _matrix(count, np.array(np.broadcast_arrays(*correlation), float))
    if np.linalg.eigvalsh(np.moveaxis(matrices, (0, 1), (-2, -1))).min() < -_ROUNDING:
        raise ValueError(
            f"{kernel!r} is not a valid covariance: no variables can have such a correlation"
            f"{where}. Move it towards zero, or leave it out to have it estimated."
        )


def _all_free(values: tuple[Value, ...]) -> bool:
    return all(value is None for value in values)


def _per_variable(values: Sequence[Value], name: str) -> tuple[Value, ...]:
    if not np.iterable(values) or len(values) not in NUM_VARIABLES:
        raise ValueError(
            f"`{name}` holds a number or None for each of two to four variables, as in "
            f"(1.5, None), not {values!r}."
        )
    return tuple(values)


def _per_pair(correlation: Value, count: int) -> tuple[Value, ...]:
    """A correlation for each pair, from one number, a matrix, or the entries above its diagonal.

    An array of any other shape is a batch of numbers, as it is for any other parameter.
    """
    pairs, is_listed = variable_pairs(count), isinstance(correlation, list | tuple)
    shape = (len(correlation), *np.shape(correlation[0])) if is_listed else np.shape(correlation)
    if shape == (count, count):
        values = tuple(correlation[i][j] for i, j in pairs)
        if is_concrete(values) and not np.allclose(correlation, _matrix(count, np.array(values))):
            raise ValueError("A correlation matrix is symmetric, with ones on its diagonal.")
    elif shape == (len(pairs),) or (is_listed and len(correlation) == len(pairs)):
        values = tuple(correlation)
    elif not is_listed:
        values = (correlation,) * len(pairs)
    else:
        raise ValueError(
            f"For {count} variables, `correlation` is a number, a {count} × {count} matrix or the "
            f"{len(pairs)} entries above its diagonal, not {correlation!r}. `sigmas` sets how many "
            "variables there are."
        )
    if not _all_free(values) and any(value is None for value in values):
        raise ValueError("Correlations limit one another, so give all of them or none.")
    return values
