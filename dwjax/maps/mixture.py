"""The predictive distribution when the kernel is uncertain: a mixture of krigings."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from jax import Array

from dwjax._runtime.keys import host_generator
from dwjax._runtime.progress import progress_bar
from dwjax.inference.posterior import Posterior, sigma_points, stratified
from dwjax.maps.kriging import Kriged

Member = TypeVar("Member")  # a kernel, with anything else that a kriging needs

_FEWEST_KERNELS = 3  # from which to judge the Monte Carlo error
MOST_KERNELS = 20  # each costs a kriging, and lowers that error
_MONTE_CARLO_ERROR = 0.03  # in the mean and the sd together, as a share of the sd


def posterior_params(posterior: Posterior, key: Array, is_dear: bool) -> list[dict[str, float]]:
    """As many sets of parameters as a mixture may use, in random order.

    The amplitude of a latent field stays uncertain however many the data, and random draws would
    average that out too slowly. So with a family they are chosen to represent the posterior.
    """
    assert posterior.fit is not None
    space = posterior.fit.space
    entries = space.entries(posterior.draws)
    draws = np.stack([np.ravel(entries[name]) for name in space.names], axis=1)
    if posterior.family is not None:
        vectors = np.asarray(space.vector_of(dict(zip(space.names, draws.T, strict=True))))
        few = sigma_points(space, vectors) if is_dear else stratified(space, vectors, MOST_KERNELS)
        draws = np.column_stack(list(space.constrain(few).values()))
    chosen = host_generator(key).permutation(draws)[:MOST_KERNELS]
    return [dict(zip(space.names, row, strict=True)) for row in chosen.tolist()]


def draw_generators(key: Array, count: int) -> list[np.random.Generator]:
    """One for each draw, so that a draw does not depend on how many others there are."""
    return host_generator(key).spawn(count)


def mixture(
    krige: Callable[[Member, list[np.random.Generator]], Kriged],
    kernels: list[Member],
    num_draws: int,
    key: Array,
) -> tuple[Kriged, list[Kriged]]:
    """The average over the kernels, and the mean and the variance from each one that was used.

    It stops as soon as more kernels would hardly matter, which with many data is after a few. Those
    that were used share the draws equally.
    """
    generators, each = draw_generators(key, num_draws), list[Kriged]()
    with progress_bar("kernels" if len(kernels) > 1 else None, len(kernels)) as bar:
        for kernel, rows in zip(kernels, _draws_taken_over(num_draws), strict=False):
            kriged = krige(kernel, [generators[row] for row in rows])
            if not each:
                origin, errors = kriged.mean, kriged.errors
            else:
                errors[rows] = kriged.errors + (kriged.mean - origin)
            each.append(kriged._replace(errors=errors))
            mixed, mean_error = _mixed(each, is_sample=len(kernels) == MOST_KERNELS)
            bar.update()
            settled = np.hypot(mean_error, mixed.sd_error) < _MONTE_CARLO_ERROR
            if settled and len(each) >= _FEWEST_KERNELS:
                break
    errors += origin - mixed.mean
    return mixed, each


def _draws_taken_over(num_draws: int) -> Iterator[list[int]]:
    """For one kernel after another, the draws that it takes from those that have the most."""
    owned = [list(range(num_draws))]
    yield owned[0]
    while True:
        owned.append([max(owned, key=len).pop() for _ in range(num_draws // (len(owned) + 1))])
        yield owned[-1]


def _mixed(each: list[Kriged], is_sample: bool) -> tuple[Kriged, float]:
    """The mixture's moments, and the Monte Carlo error of its mean as a share of its sd."""
    if (count := len(each)) == 1:
        return each[0], 0.0
    means = np.array([member.mean for member in each])
    mean = means.mean(axis=0)
    between = (means - mean) ** 2 * count / (count - is_sample)
    variances = np.array([member.variance for member in each]) + between
    variance = variances.mean(axis=0)
    # A target at an observed place has no variance to speak of, and so no relative error.
    scale = np.maximum(variance, max(1e-6 * variance.mean(), 1e-300))
    mean_error = np.sqrt(np.mean(between / scale) / count)
    spread = np.mean((variances / scale).var(axis=0, ddof=1)) / (4 * count)
    sd_error = np.sqrt(spread + np.mean([member.sd_error**2 for member in each]))
    excess, iterations, residual = np.max([(k.excess, k.iterations, k.residual) for k in each], 0)
    effort = float(sd_error), float(excess), int(iterations), float(residual)
    return Kriged(mean, variance, each[0].errors, *effort), float(mean_error)
