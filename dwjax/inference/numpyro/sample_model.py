"""Any NumPyro model, sampled with BlackJAX."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.infer import init_to_median
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy

from dwjax._runtime.checks import require_float64
from dwjax._runtime.keys import KeyLike, as_key
from dwjax._runtime.progress import showing_progress
from dwjax._runtime.threads import TRACING_LOCK
from dwjax._runtime.types import PyTree, Shape
from dwjax.data.points import Points
from dwjax.inference.chain_setup import Density, chain_options
from dwjax.inference.chains import run_chains
from dwjax.inference.numpyro.latent_field import ERROR_SUFFIX, embedding_problems
from dwjax.inference.numpyro.sampled_mean import packed, unpacked
from dwjax.inference.posterior import Posterior, make_posterior
from dwjax.inference.priors import describe

# A model's work is guessed from its largest site, which is usually the field.
_BYTES_PER_VALUE = 32
_LEAST_BYTES = 2**20  # enough that any model is compiled with full optimisation


@dataclass(frozen=True)
class _Coordinates:
    """Stands in for the coordinates of `Points`, so that they are not traced.

    `latent_field` needs their values, to find each point's neighbours.
    """

    data: bytes
    shape: Shape


class _ModelDensity(Density):
    """The log density of a model's latent sites, as a function of one flat vector.

    Arrays among the model's arguments are inputs of the compiled program, so new data of the same
    shape need no compilation. A change in any other argument does, and so does one in the
    coordinates of `Points`.
    """

    arrays: PyTree
    example: dict[str, Array]
    structure: tuple[tuple, jax.tree_util.PyTreeDef] = eqx.field(static=True)
    model: Callable[..., Any] = eqx.field(static=True)
    largest_site: int = eqx.field(static=True)

    def __call__(self, position: Array) -> Array:
        return -potential_energy(*self._arguments(position))

    def report(self, position: Array) -> dict[str, Array]:
        return constrain_fn(*self._arguments(position), return_deterministic=True)

    @property
    def working_bytes(self) -> int:
        return max(_BYTES_PER_VALUE * self.largest_site, _LEAST_BYTES)

    def _arguments(self, position: Array) -> tuple:
        leaves, tree = self.structure
        args, kwargs = unpacked(eqx.combine(self.arrays, tree.unflatten(map(_thawed, leaves))))
        return self.model, args, kwargs, ravel_pytree(self.example)[1](position)


def sample_model(
    model: Callable[..., Any],
    *args: Any,
    key: KeyLike = 0,
    model_kwargs: Mapping[str, Any] | None = None,
    sampler: str = "nuts",
    num_chains: int = 4,
    num_samples: int = 1000,
    num_warmup: int = 500,
    target_accept: float | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample `model(*args, **model_kwargs)`, a NumPyro model with continuous latent sites.

    The posterior's `draws` holds the latent and deterministic sites. `target_accept` is the rate of
    acceptance that warm-up aims at, by default 0.9 for NUTS. A higher one takes smaller steps, and
    so diverges less. The other options are those of `sample`.
    """
    require_float64()
    options = chain_options(sampler, num_chains, num_samples, num_warmup, target_accept)
    start_key, chain_key = jax.random.split(as_key(key))
    args, kwargs = jax.tree.map(_unmasked, (args, dict(model_kwargs or {})))
    with TRACING_LOCK:
        initial = initialize_model(
            jax.random.split(start_key, num_chains),
            model,
            init_strategy=init_to_median(num_samples=3),
            model_args=args,
            model_kwargs=kwargs,
        )
    starts = initial.param_info.z
    latent = {
        n: s
        for n, s in initial.model_trace.items()
        if s["type"] == "sample" and not s["is_observed"]
    }
    if not starts or set(latent) != set(starts):
        raise ValueError(
            "sample_model needs at least one latent site, and all must be continuous. For discrete "
            "ones use NumPyro's own MCMC."
        )
    frozen = jax.tree.map(
        _frozen, packed((args, kwargs)), is_leaf=lambda node: isinstance(node, Points)
    )
    arrays, others = eqx.partition(frozen, eqx.is_array_like)
    arrays, integers = eqx.partition(arrays, lambda leaf: not isinstance(leaf, int))
    leaves, tree = jax.tree.flatten(eqx.combine(others, integers))
    example = {name: values[0] for name, values in starts.items()}
    largest = max(np.size(site["value"]) for site in initial.model_trace.values())
    density = _ModelDensity(arrays, example, (tuple(leaves), tree), model, largest)
    flat_starts = np.asarray(jax.vmap(lambda start: ravel_pytree(start)[0])(starts))
    with showing_progress(progress):
        reports, statistics = run_chains(density, flat_starts, chain_key, options)
    draws = {name: reports[name] for name in initial.model_trace if name in reports}
    doubts, diverged = [], bool(statistics["diverging"].any())
    for name in [name for name in draws if name.endswith(ERROR_SUFFIX)]:
        doubts += embedding_problems(name, draws.pop(name), diverged)
    priors = {name: describe(site["fn"]) for name, site in latent.items()}
    # A prior's arguments may depend on other sites. Their values in this one run of the model would
    # then mislead, so only the distribution's name is kept.
    if len(latent) > 1:
        priors = {name: text.partition("(")[0] for name, text in priors.items()}
    return make_posterior(draws, statistics, sampler=sampler, priors=priors, doubts=doubts)


def _unmasked(leaf: PyTree) -> PyTree:
    return np.ma.filled(leaf.astype(float), np.nan) if np.ma.isMaskedArray(leaf) else leaf


def _frozen(node: PyTree) -> PyTree:
    if not isinstance(node, Points):
        return node
    rows = np.asarray(node.coordinates, float)
    return eqx.tree_at(lambda p: p.coordinates, node, _Coordinates(rows.tobytes(), rows.shape))


def _thawed(leaf: PyTree) -> PyTree:
    return np.frombuffer(leaf.data).reshape(leaf.shape) if isinstance(leaf, _Coordinates) else leaf
