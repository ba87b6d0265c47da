"""Many rasters filled in one process, with no transform: `python fill_job.py JOB.npz RESULT.npz`.

It runs with whichever dwjax is on the path. Each array of the job is a raster and its mask.
"""

import inspect
import sys
import warnings

import jax
import numpy as np

import dwjax as dw

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    options = {"transform": None} if "transform" in inspect.signature(dw.fill).parameters else {}
    results = {}
    for name, (truth, mask) in np.load(sys.argv[1]).items():
        values = np.where(mask, truth, np.nan)
        found = dw.fill(values, region=~np.isnan(truth), num_draws=0, **options)
        scores = found.score(truth)
        local = sum(share for label, share in found.choice.weights.items() if "local" in label)
        results[name] = [scores["crps"], scores["coverage"], local]
    np.savez(sys.argv[2], **results)
