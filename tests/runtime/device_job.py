"""A whole job on several devices: `python device_job.py DEVICES [PROCESS PORT]` prints JSON."""

import json
import sys

import jax
import numpy as np

import dwjax as dw


def job():
    fields = dw.simulate(dw.Exponential(3.0, 1.0), dw.Grid(400), key=0, num=9)
    fit = dw.fit(dw.DebiasedWhittle(fields[8], trend=None), dw.Exponential())
    probed = dw.adjust(fit, "auto")
    refitted = dw.adjust(fit, "C2", num_simulations=50, interpolate=False)
    posterior = dw.sample(probed)
    results = [
        fields[:, 0],
        probed.covariance,
        refitted.covariance,
        posterior.draws["rho"][:, ::50],
    ]
    return np.concatenate([np.ravel(result) for result in results]).tolist()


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
    print(json.dumps({"devices": jax.device_count(), "results": job()}))
