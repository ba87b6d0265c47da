"""One small problem that many tests share, because each new shape or kernel is compiled afresh."""

from contextlib import contextmanager
from functools import cache
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist

import dwjax as dw

SAVED = Path(__file__).parent / "io" / "saved"  # posteriors that released versions wrote
# Two compilations of one formula may round differently: on another processor or device, or at
# another level of optimisation. This allows for that after a fit and a chain have magnified it.
ROUNDING = 1e-7
SHAPE = (40, 48)
TRUTH = {"rho": 3.0, "sigma": 1.5}


def grid(spacing=1.0):
    rows, columns = np.indices(SHAPE)
    return dw.Grid(SHAPE, spacing, mask=np.hypot(rows - 10, columns - 14) > 6)


def prior():
    return {"rho": dist.Gamma(9.0, 3.0), "sigma": dist.Gamma(9.0, 6.0)}


@cache
def field(key=0):
    return dw.Field(dw.simulate(dw.Exponential(**TRUTH), grid(), key=key))


@cache
def fit():
    return dw.fit(dw.DebiasedWhittle(field()), dw.Exponential())


@cache
def adjustment(method):
    return dw.adjust(fit(), method)


@cache
def posterior(method):
    return dw.sample(adjustment(method), prior())


def assert_same_posterior(first, second):
    """Means and sds of the log parameters agree within four Monte Carlo standard errors."""
    for name in first.draws:
        a, b = np.log(first.draws[name]), np.log(second.draws[name])
        error = a.std() * np.sqrt(1 / first.ess[name] + 1 / second.ess[name])
        assert abs(a.mean() - b.mean()) < 4 * error, name
        assert abs(a.std() - b.std()) < 4 * error, name


@contextmanager
def compilations():
    """Collects an entry for each program that XLA compiles."""
    events = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
