"""DSWL's time for J from simulated scores, on its GPU back end.

    python peer.py SIZE RHO COUNT  # prints JSON

A few scores are timed, and the time is scaled up to COUNT.
"""

import json
import sys
import time

from debiased_spatial_whittle import backend

SCORES = 20


def choose_the_gpu() -> str:
    """DSWL fixes its back end when the rest of it is imported, so this comes first."""
    if backend.CUPY_INSTALLED:
        backend.BackendManager.set_backend("cupy")
    elif backend.TORCH_INSTALLED and backend.torch.cuda.is_available():
        backend.BackendManager.set_backend("torch")
        backend.BackendManager.device = "cuda"
    else:
        sys.exit("DSWL has neither CuPy nor PyTorch with a GPU")
    return backend.BackendManager.backend_name


def seconds_per_score(size: int, rho: float) -> float:
    from debiased_spatial_whittle.grids.base import RectangularGrid
    from debiased_spatial_whittle.inference.likelihood import DebiasedWhittle
    from debiased_spatial_whittle.inference.periodogram import ExpectedPeriodogram, Periodogram
    from debiased_spatial_whittle.models.univariate import ExponentialModel

    grid, periodogram = RectangularGrid((size, size)), Periodogram()
    likelihood = DebiasedWhittle(periodogram, ExpectedPeriodogram(grid, periodogram))
    model = ExponentialModel(rho=rho, sigma=1.0)
    for _ in range(2):  # the first round plans the FFTs
        started = time.perf_counter()
        matrix = likelihood.jmatrix_sample(model, [model.param.rho, model.param.sigma], SCORES, 10)
        float(matrix[0, 0])  # which waits for the GPU
    return (time.perf_counter() - started) / SCORES


if __name__ == "__main__":
    size, rho, count = int(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])
    name, seconds = choose_the_gpu(), count * seconds_per_score(size, rho)
    print(json.dumps({"back_end": name, "seconds": seconds, "scaled_from": [SCORES, count]}))
