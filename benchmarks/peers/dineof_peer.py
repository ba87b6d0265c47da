"""DINEOF on a stack, in its own environment: `python dineof_peer.py JOB.npz RESULT.npz`."""

import sys
import time

import numpy as np
import pydineof
import xarray as xr

if __name__ == "__main__":
    job = np.load(sys.argv[1])
    values, sea = job["values"], xr.DataArray(job["sea"], dims=("lat", "lon"))
    [days] = np.nonzero(np.isfinite(values).any(axis=(1, 2)))
    dates = np.datetime64("2000-01-01", "ns") + days * np.timedelta64(1, "D")
    stack = xr.DataArray(values[days], {"time": dates}, ("time", "lat", "lon"))
    started, mean = time.perf_counter(), np.full(values.shape, np.nan)
    # pydineof needs nev + 5 < ncv < the number of dates, so ten dates allow three modes.
    mean[days] = pydineof.run_2D(stack, sea, nev=len(days) - 7, ncv=len(days) - 1, seed=0).values
    np.savez(sys.argv[2], mean=mean, sd=0 * mean, call=time.perf_counter() - started)
