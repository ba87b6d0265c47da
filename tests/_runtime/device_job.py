"""A whole job on several devices: `python device_job.py DEVICES [PROCESS PORT]` prints JSON."""

import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np

import dwjax as dw
from dwjax._runtime import batching
from dwjax.maps.scenes.workers import Workers


def job(place=lambda array: array):
    key, kernel = place(jax.random.key(0)), dw.Exponential(place(np.array(3.0)), 1.0)
    fields = dw.simulate(kernel, dw.Grid(400), key=key, num=9)
    fit = dw.fit(dw.DebiasedWhittle(fields[8], trend=None), dw.Exponential())
    probed = dw.adjust(fit, "auto", key=key)
    refitted = dw.adjust(fit, "C2", num_simulations=50, interpolate=False)
    posterior = dw.sample(probed, key=key)
    points = dw.Points(np.random.default_rng(0).uniform(0, 400, 400), fields[7])
    vecchia = dw.Vecchia(points, num_neighbours=4)
    value, slopes = jax.jit(jax.value_and_grad(vecchia.log_prob))(dw.Exponential(3.0, 1.0))
    results = [
        [value, slopes.rho, slopes.sigma],
        fields[:, 0],
        fit.likelihood.log_prob(kernel),
        probed.covariance,
        refitted.covariance,
        posterior.draws["rho"][:, ::50],
    ]
    return np.concatenate([np.ravel(result) for result in results]).tolist()


def log_determinant(scale):
    """Under `vmap`, a batch of Cholesky factors that jaxlib hands to its thread pool."""
    return 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(scale * jnp.eye(100) + 1))).sum()


def thread_job(index):
    values = dw.simulate(dw.Exponential(3.0, 1.0), dw.Grid(400), key=index, num=9)[0]
    posterior = dw.infer(values, dw.Exponential(), trend=None, taper=None, key=index)
    logs = []
    for devices in (nullcontext(), jax.default_device(jax.devices()[0])):
        with devices:
            scales = np.full(2048, index + 1.0)
            logs.append(batching.map_items(log_determinant, scales, item_bytes=1e5).mean())
    gappy = np.where(np.arange(400) // 20 % 9 == 4, np.nan, values)
    maps = [dw.predict(gappy, posterior), dw.predict(gappy, posterior, at=np.arange(900) / 2.25)]
    maps += [dw.fill(gappy), dw.fill(gappy[:100])]
    sums = [(each.mean.sum(), each.sd.sum(), each.draws.sum()) for each in maps]
    return [*logs, *posterior.draws["rho"][:, ::50].ravel(), *np.ravel(sums)]


def threaded_jobs():
    with ThreadPoolExecutor(3) as threads:
        return {"threaded": list(threads.map(thread_job, range(3)))}


def report_late(outcome):
    """Once the main thread has ended, compile one more program."""
    threading.main_thread().join()
    late = dw.periodogram(np.ones(7))[0]
    print(json.dumps(outcome | {"late": float(late)}))


def device_of_a_new_array():
    return jnp.zeros(1).device.id


def placed_jobs():
    """The job with each of JAX's ways to choose devices, and where the default device put work."""
    last, used, run = jax.devices()[-1], set(), batching.run_batches.run
    outcome = {"device_put": job(lambda array: jax.device_put(array, last))}
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("mine",))):
        outcome["set_mesh"] = job()

    def watched(*arguments):
        results = run(*arguments)
        used.update(device.id for leaf in jax.tree.leaves(results) for device in leaf.devices())
        return results

    batching.run_batches.run = watched
    with jax.default_device(last):
        dw.simulate(dw.Exponential(3.0, 1.0), dw.Grid(400), key=0, num=9)
        workers = Workers()
    workers.run({"in a thread": workers.task(device_of_a_new_array, ())}, outcome.__setitem__)
    return {"placed": outcome, "used": sorted(used)}


if __name__ == "__main__":
    devices, *cluster = map(int, sys.argv[1:])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    if cluster:
        address = f"127.0.0.1:{cluster[1]}"
        jax.distributed.initialize(
            coordinator_address=address,
            coordinator_bind_address=address,
            num_processes=2,
            process_id=cluster[0],
            cluster_detection_method="deactivate",
        )
    outcome = {"devices": jax.device_count()}
    if not cluster:
        outcome |= threaded_jobs()  # first, so that the threads also trace and compile at once
    outcome |= {"results": job()} | ({} if cluster else placed_jobs())
    if cluster:
        print(json.dumps(outcome))
    else:
        threading.Thread(target=report_late, args=(outcome,)).start()
