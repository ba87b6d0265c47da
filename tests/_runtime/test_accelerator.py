"""An accelerator's branches, run on a CPU."""

import os
from collections import Counter

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.extend.core import jaxprs_in_params

import dwjax as dw
from dwjax._runtime import batching, memory, programs
from dwjax._runtime.compilation import Stage
from dwjax._runtime.devices import hardware, posing_as
from dwjax._runtime.hardware import ACCELERATOR, CPU
from dwjax.maps.scenes.workers import Workers
from tests import cases

KERNEL = dw.Exponential(**cases.TRUTH)


@pytest.fixture
def runs(monkeypatch):
    """For each run of a stage: its name, or its batch's function's; its settings; its arguments."""
    seen, run = [], Stage.run

    def watched(stage, arguments, *work):
        seen.append((getattr(arguments[0], "__name__", stage.__name__), hardware(), arguments))
        return run(stage, arguments, *work)

    monkeypatch.setattr(Stage, "run", watched)
    return seen


def points(count):
    generator = np.random.default_rng(0)
    return dw.Points(count**0.5 * generator.random((count, 2)), generator.normal(size=count))


def barriers(jaxpr):
    """How many barriers a run passes, with those in a loop counted once for each round."""
    total = 0
    for equation in jaxpr.eqns:
        inside = sum(map(barriers, jaxprs_in_params(equation.params)))
        total += equation.params.get("length", 1) * inside
        total += equation.primitive.name == "optimization_barrier"
    return total


def test_vecchias_gradient_passes_a_fiftieth_of_the_barriers():
    counts = []
    for settings in (CPU, ACCELERATOR):
        with posing_as(settings):
            gradient = jax.grad(dw.Vecchia(points(30_000)).terms.value)
            counts.append(barriers(jax.make_jaxpr(gradient)(KERNEL).jaxpr))
    assert 0 < 50 * counts[1] <= counts[0]


def test_vecchias_likelihood_is_the_same_and_can_move_between_devices():
    made = []
    for settings in (CPU, ACCELERATOR):
        with posing_as(settings._replace(vecchia_chunk_pairs=settings.vecchia_chunk_pairs // 16)):
            made.append(dw.Vecchia(points(9000), num_neighbours=3))
    assert made[0].terms.distinct.shape != made[1].terms.distinct.shape
    values = [likelihood.log_prob(KERNEL) for likelihood in made]
    with posing_as(ACCELERATOR):
        values += [likelihood.log_prob(KERNEL) for likelihood in made]
    np.testing.assert_allclose(values, values[0], 1e-12)


@pytest.mark.parametrize("adjustment", ["auto", pytest.param("C2", marks=pytest.mark.slow)])
def test_infer_compiles_no_batch_twice_and_gives_the_cpus_answer(monkeypatch, adjustment):
    options = {"adjustment": adjustment, "num_simulations": 60 if adjustment == "C2" else None}
    expected = dw.infer(cases.field(), dw.Exponential(), cases.prior(), **options)
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    with posing_as(ACCELERATOR):
        posterior = dw.infer(cases.field(), dw.Exponential(), cases.prior(), **options)
    compiled = Counter((stage, form) for stage, form, *_ in programs._kept)
    assert [stage.__name__ for (stage, _), count in compiled.items() if count > 1] == []
    np.testing.assert_allclose(
        posterior.adjustment.covariance, expected.adjustment.covariance, cases.ROUNDING
    )
    cases.assert_same_posterior(posterior, expected)


def test_a_batch_does_not_follow_the_number_of_items(runs):
    with posing_as(ACCELERATOR):
        for count in (3, 40, 300):
            items = np.arange(count, dtype=float)
            roots = batching.map_items(jax.lax.sqrt, items, item_bytes=8)
            np.testing.assert_allclose(roots, np.sqrt(items))
    assert {arguments[2].shape for *_, arguments in runs} == {(1, 1, ACCELERATOR.batch_items)}


@pytest.mark.parametrize(("size", "settings", "batches"), [(10, CPU, 4), (2**16, ACCELERATOR, 1)])
def test_chains_on_little_data_go_to_the_cpu_and_others_advance_together(
    runs, size, settings, batches
):
    def model(values):
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("values", dist.Normal(mean, size**0.5), obs=values)

    with posing_as(ACCELERATOR):
        posterior = dw.sample_model(model, np.full(size, 2.0), num_samples=500, num_warmup=100)
    assert [used for name, used, _ in runs if name == "run_chain"] == [settings] * batches
    # The prior and the data have equal weight, so the posterior is N(1, ½).
    assert abs(posterior.draws["mean"].mean() - 1) < 4 * (0.5 / posterior.ess["mean"]) ** 0.5


def test_conjugate_gradients_stay_on_the_host(runs):
    expected = dw.predict(cases.field(), KERNEL, num_draws=0)
    runs.clear()
    with posing_as(ACCELERATOR):
        prediction = dw.predict(cases.field(), KERNEL, num_draws=0)
    assert {used for name, used, _ in runs if name in ("_times", "_regress")} == {CPU}
    np.testing.assert_allclose(prediction.mean, expected.mean, 0, cases.ROUNDING)


def test_arrays_count_against_the_memory_that_holds_them(monkeypatch):
    field = cases.field()
    monkeypatch.setattr(memory, "device_memory", lambda: 2**10)
    assert np.isfinite(dw.predict(field, KERNEL, num_draws=0).mean).all()
    with pytest.raises(MemoryError, match="the device has"):
        dw.Gaussian(field)
    monkeypatch.setattr(memory, "host_memory", lambda: 2**10)
    with pytest.raises(MemoryError, match="the machine has"):
        dw.predict(field, KERNEL)


def settings_of_a_task():
    return jax.config.jax_default_device.id, jax.config.jax_enable_x64


def test_a_cluster_inside_the_process_leaves_its_settings_alone(monkeypatch):
    from distributed import Client

    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    updates, results = [], {}
    monkeypatch.setattr(jax.config, "update", lambda *given: updates.append(given))
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with Client(processes=False, scheduler_kwargs=scheduler, **loopback):
        workers = Workers()
        workers.run({"task": workers.task(settings_of_a_task, ())}, results.__setitem__)
    assert (results, updates) == ({"task": (0, True)}, [])
    assert "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ
