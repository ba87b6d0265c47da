import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from tests._runtime import device_job


def run_jobs(*argument_lists):
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    jobs = [
        subprocess.Popen(
            [sys.executable, device_job.__file__, *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=environment,
        )
        for arguments in argument_lists
    ]
    try:
        outputs = [job.communicate(timeout=400) for job in jobs]
    finally:
        for job in jobs:
            job.kill()
    assert all(job.returncode == 0 for job in jobs), [errors for _, errors in outputs]
    return [
        json.loads(next(x for x in out.splitlines() if x.startswith("{"))) for out, _ in outputs
    ]


pytestmark = pytest.mark.slow  # Each process that these start compiles everything afresh.


@pytest.fixture(scope="module")
def on_four_devices():
    return run_jobs([4])[0]


def test_four_devices_give_the_results_of_one(on_four_devices):
    assert on_four_devices["devices"] == 4
    np.testing.assert_allclose(on_four_devices["results"], device_job.job(), rtol=1e-6)


@pytest.mark.parametrize("how", ["device_put", "set_mesh"])
def test_arrays_that_the_user_has_placed_change_nothing(on_four_devices, how):
    np.testing.assert_allclose(
        on_four_devices["placed"][how], on_four_devices["results"], rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore::dwjax.DwjaxWarning")
def test_three_threads_on_four_devices_give_the_results_of_one_on_one(on_four_devices):
    for index, results in enumerate(on_four_devices["threaded"]):
        np.testing.assert_allclose(results, device_job.thread_job(index), rtol=1e-6)
        scale = index + 1
        assert results[:2] == pytest.approx([99 * np.log(scale) + np.log(scale + 100)] * 2)


def test_a_thread_that_outlives_the_main_one_can_still_compile(on_four_devices):
    assert on_four_devices["late"] == pytest.approx(7 / (2 * np.pi))


def test_work_stays_on_the_default_device(on_four_devices):
    assert on_four_devices["used"] == [3]
    assert on_four_devices["placed"]["in a thread"] == 3


def test_two_processes_give_the_results_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for results in run_jobs([1, 0, port], [1, 1, port]):
        assert results["devices"] == 2
        np.testing.assert_allclose(results["results"], device_job.job(), rtol=1e-6)
