import gc
import weakref

import jax
import numpy as np
import pytest

import dwjax as dw
from dwjax._runtime import programs
from dwjax._runtime.checks import is_concrete
from dwjax._runtime.compilation import compile_ahead, repeated, stage
from dwjax._runtime.progress import showing_progress
from tests import cases


@pytest.fixture
def doubling():
    return stage()(lambda values: 2 * values)


@pytest.fixture
def options_used(monkeypatch):
    used, original = [], jax.stages.Lowered.compile

    def watched(lowered, options):
        program = original(lowered, options)
        used.append(options or {})
        return program

    monkeypatch.setattr(jax.stages.Lowered, "compile", watched)
    return used


def test_effort_follows_the_work_and_changes_no_setting(doubling, options_used):
    settings = dict(jax.config.values)
    for jobs in (1, 10**6, 10**9, 1):
        with repeated(jobs):
            np.testing.assert_array_equal(doubling(np.ones(10)), 2)
    assert [options.get("xla_backend_optimization_level") for options in options_used] == [
        0,
        1,
        None,
    ]
    assert jax.config.values == settings


@pytest.mark.parametrize(("size", "levels"), [(10**5, [0, 1]), (10, [0])])
def test_real_work_is_optimised_further_for_the_fourth_job(
    doubling, options_used, monkeypatch, size, levels
):
    monkeypatch.setattr(programs, "_JOBS_BEFORE_BETTER", 3)
    for expected in ([0], [0], None, levels, levels):
        with showing_progress(None):
            for _ in range(5):
                np.testing.assert_array_equal(doubling(np.ones(size)), 2)
        compiled = [each.get("xla_backend_optimization_level") for each in options_used]
        assert compiled == expected or expected is None  # the third job does not wait


def test_the_program_that_is_unused_for_longest_is_freed(doubling, monkeypatch):
    executables, original = [], programs._compile

    def watched(*arguments):
        executables.append(weakref.ref(executable := original(*arguments)))
        return executable

    monkeypatch.setattr(programs, "_compile", watched)
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    monkeypatch.setattr(programs, "_PROGRAMS_KEPT", 2)
    for size in (1, 2, 1, 3, 1):
        np.testing.assert_array_equal(doubling(np.ones(size)), np.full(size, 2))
    gc.collect()
    assert [reference() is not None for reference in executables] == [True, False, True]


def test_an_option_that_xla_does_not_know_is_dropped(doubling, options_used, monkeypatch):
    options = (("xla_no_such_option", True), ("xla_backend_optimization_level", 0))
    monkeypatch.setattr(programs, "_EFFORTS", ((100, options),))
    assert doubling(3.0) == 6
    assert options_used == [{"xla_backend_optimization_level": 0}]


def test_a_program_compiled_ahead_from_shapes_is_the_one_that_runs(doubling, options_used):
    reached = []
    compile_ahead(lambda: reached.append(doubling(jax.ShapeDtypeStruct((3,), float))))
    np.testing.assert_array_equal(doubling(np.ones(3)), 2)
    assert (reached, len(options_used)) == ([], 1)


@pytest.mark.parametrize("transformation", [jax.grad, lambda f: jax.jit(jax.grad(f))])
def test_an_argument_may_be_a_function_that_closes_over_traced_values(transformation):
    applying = stage()(lambda parts: parts["function"](parts["values"]).sum())

    def total(scale):
        return applying({"function": lambda values: scale**2 * values, "values": np.arange(4.0)})

    assert [total(3.0), transformation(total)(3.0)] == [9 * 6, 6 * 6]


def test_without_jit_a_new_stage_runs_and_a_posterior_is_the_same(doubling):
    with jax.disable_jit():
        assert doubling(3.0) == 6
        fit = dw.fit(dw.DebiasedWhittle(cases.field()), dw.Exponential())
        posterior = dw.sample(dw.adjust(fit), cases.prior())
    for name, draws in cases.posterior("auto").draws.items():
        np.testing.assert_allclose(posterior.draws[name], draws, cases.ROUNDING)


def test_without_jit_a_users_kernel_sees_numbers():
    seen = []

    class Watched(dw.Exponential):
        def covariance(self, lags):
            if is_concrete(lags):
                seen.append(np.max(lags))
            return super().covariance(lags)

    likelihood = cases.fit().likelihood
    with jax.disable_jit():
        value = likelihood.log_prob(Watched(**cases.TRUTH))
    assert max(seen) == max(cases.SHAPE)
    np.testing.assert_allclose(value, likelihood.log_prob(dw.Exponential(**cases.TRUTH)), 1e-12)
