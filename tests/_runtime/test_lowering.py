"""Every compiled stage lowers for CUDA, with no call back to the host and none to its LAPACK."""

import ast
import importlib
import pkgutil
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import dwjax as dw
from dwjax._runtime.compilation import Stage
from dwjax._runtime.devices import posing_as
from dwjax._runtime.hardware import ACCELERATOR
from tests import cases
from tests.inference import test_array_parameters

KERNEL = dw.Exponential(**cases.TRUTH)
FEW_DRAWS = {"num_chains": 2, "num_samples": 50, "num_warmup": 50}
MAPPERS = ("map_items", "map_replicates")


def every_stage():
    """The package's stages, and the functions that it hands to `map_items` by name."""
    stages = set()
    for entry in pkgutil.walk_packages(dw.__path__, "dwjax."):
        module = importlib.import_module(entry.name)
        stages |= {each.function for each in vars(module).values() if isinstance(each, Stage)}
        for node in ast.walk(ast.parse(Path(module.__file__).read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) in MAPPERS:
                mapped = getattr(module, getattr(node.args[0], "id", ""), None)
                stages.add(getattr(mapped, "function", mapped))
    return stages - {None}


def on_a_grid():
    field = cases.field()
    posterior = dw.infer(field, dw.Exponential(), **FEW_DRAWS)
    for method in ("robust", "C1", "C2"):
        adjustment = dw.adjust(posterior.fit, method, num_simulations=50)
    adjustment.log_prob(cases.TRUTH)
    dw.sample(adjustment, **FEW_DRAWS)
    dw.goodness_of_fit(posterior, num_simulations=49)
    dw.residual_spectrum(posterior)
    dw.predict(field, posterior, num_draws=2)
    dw.periodogram(field)
    posterior.fit.likelihood.log_prob(KERNEL)
    dw.expected_periodogram(KERNEL, field.grid)
    dw.simulate(KERNEL, dw.Grid((300, 300)), key=0)
    dw.fit(dw.Whittle(field), dw.Exponential())
    dw.calibrate(dw.Exponential(), field.grid, cases.prior(), num_replicates=1, **FEW_DRAWS)
    dw.fit_windows(field, dw.Exponential(), size=32)


def with_several_variables_and_errors():
    values = np.stack([cases.field(key).values for key in (0, 1)])
    fields = dw.Fields({"a": values[0], "b": values[1]}).with_errors(np.full(values.shape, 0.1))
    kernel = dw.Coregional(dw.Exponential())
    fit = dw.fit(dw.DebiasedWhittle(fields), kernel)
    dw.simulate(fit.kernel, fields, key=0)
    dw.plot.coherence(fit)


def at_points():
    places = 40 * np.random.default_rng(0).random((3100, 2))
    for count in (3100, 60):
        points = dw.Points(places[:count], np.zeros(count))
        points = points.with_values(dw.simulate(KERNEL, points, key=0))
        dw.fit(dw.Vecchia(points), dw.Exponential())
    dw.fill(points, at=places[-20:], num_draws=0)
    counts = points.with_values(np.round(np.exp(points.values)))
    dw.infer(counts, dw.Exponential(), family=dw.Poisson(), **FEW_DRAWS)


def in_a_model():
    points = dw.Points(np.random.default_rng(0).random((600, 2)), np.zeros(600))
    with numpyro.handlers.seed(rng_seed=0):
        dw.latent_field("on a grid", KERNEL, cases.grid())
        dw.latent_field("at points", KERNEL, points)

    def model(values):
        kernel = dw.Exponential(numpyro.sample("rho", dist.Gamma(9.0, 3.0)), 1.5)
        numpyro.sample("field", dw.WhittleField(kernel, cases.grid()), obs=values)

    dw.sample_model(model, cases.field().values, **FEW_DRAWS)
    adjusted = dw.WhittleField(KERNEL, cases.grid(), adjustment=cases.adjustment("auto"))
    adjusted.log_prob(cases.field().values)
    adjusted.log_prob(cases.field(1).values)
    shifted = dw.WhittleField(KERNEL, cases.grid(), adjustment=cases.adjustment("auto"), mean=1.0)
    shifted.log_prob(cases.field().values + 1)
    dw.stack_adjustments([cases.adjustment("auto")] * 2).log_prob(cases.TRUTH)
    dw.krige(KERNEL, points, np.zeros((1, 2)))


def with_an_array_of_parameters():
    dw.infer(test_array_parameters.series(), test_array_parameters.Spline(), **FEW_DRAWS)


JOBS = (
    on_a_grid,
    with_several_variables_and_errors,
    at_points,
    in_a_model,
    with_an_array_of_parameters,
)


def runs_on_the_host(text):
    return "callback" in text or "lapack" in text


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
def test_every_stage_lowers_for_cuda(monkeypatch):
    calls, run = {}, Stage.run

    def watched(stage, arguments, *work):
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype) if hasattr(x, "dtype") else x,
            arguments[stage.static :],
        )
        is_a_batch = stage.__name__ == "run_batches"
        for function in (stage.function, *is_a_batch * [arguments[0]]):
            function = getattr(function, "function", function)
            calls.setdefault(function, (stage, (*arguments[: stage.static], *shapes)))
        return run(stage, arguments, *work)

    with monkeypatch.context() as patch:
        patch.setattr(Stage, "run", watched)
        for job in JOBS:
            job()
    missed = {f"{each.__module__}.{each.__name__}" for each in every_stage() - set(calls)}
    assert not missed, "Add a job above that reaches each of these."
    with posing_as(ACCELERATOR):
        for function, (stage, arguments) in calls.items():
            lowered = stage.trace(*arguments).lower(lowering_platforms=("cuda",))
            assert not runs_on_the_host(lowered.as_text()), function


@pytest.mark.parametrize("likelihood", [dw.DebiasedWhittle, dw.Whittle, dw.Gaussian, dw.Vecchia])
def test_the_gradient_of_every_likelihood_lowers_for_cuda(likelihood):
    with posing_as(ACCELERATOR):
        density = jax.jit(jax.value_and_grad(lambda kernel, terms: terms.value(kernel)))
        traced = density.trace(dw.Matern(3.0, 1.0, 0.8), likelihood(cases.field()).terms)
    assert not runs_on_the_host(traced.lower(lowering_platforms=("cuda",)).as_text())
