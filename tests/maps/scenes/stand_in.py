"""Small scenes, and a stand-in for `fill` that compiles nothing, for tests of everything around it.

Run as a module, it is the command line with that stand-in. Two variables of the environment then
make a worker kill itself once, or make tiles beyond the first few wait to be killed.
"""

import os
import signal
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import rasterio
from distributed import WorkerPlugin
from scipy.ndimage import distance_transform_edt, gaussian_filter

from dwjax import Prediction, cli
from dwjax.maps.scenes import options as tiles
from dwjax.maps.scenes.workers import local_cluster

TRANSFORM = rasterio.Affine(10, 0, 500_000, 0, -10, 4_100_000)


def nearest_value(field, *, key, num_draws, region, **_):
    """Each gap takes the nearest value, with an sd of 1 and independent errors."""
    assert jax.dtypes.canonicalize_dtype(float) == np.float64
    gaps = np.isnan(field.values)
    nearest = distance_transform_edt(gaps, return_distances=False, return_indices=True)
    mean = np.where(region, field.values[tuple(nearest)], np.nan)
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    draws = mean + gaps * generator.standard_normal((num_draws, *gaps.shape))
    choice = SimpleNamespace(scores={"rmse": 1.0, "coverage": 0.9 + gaps.mean() / 10})
    return Prediction(mean, 1.0 * gaps, draws, field, 0.0, 0, 0.0, "observation", (), choice)


def cloudy(shape=(100, 90), seed=0, hole=np.s_[20:90, 10:85]):
    """Smooth values about 100, with small clouds and a hole that is wider than a tile of 32."""
    values, cover = gaussian_filter(np.random.default_rng(seed).normal(size=(2, *shape)), (0, 2, 2))
    values = np.where(cover > np.quantile(cover, 0.15), 100 + 50 * values, np.nan)
    values[hole] = np.nan
    return values


def write_raster(path, bands, driver="GTiff", **profile):
    """A raster in UTM, from an array of bands."""
    count, height, width = bands.shape
    place = {"crs": "EPSG:32633", "transform": TRANSFORM}
    with rasterio.open(
        path, "w", driver, width, height, count, dtype=bands.dtype, **place, **profile
    ) as file:
        file.write(bands)
    return path


def with_mishaps(*arguments, **options):
    if (mark := os.environ.get("DIE_ONCE")) and not Path(mark).exists():
        Path(mark).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    if (folder := os.environ.get("STALL_IN")) and len(list(Path(folder).glob("*.npz"))) >= 2:
        time.sleep(600)
    time.sleep(0.1)
    return nearest_value(*arguments, **options)


def install():
    tiles.fill_by_recipe, tiles.choose_recipe = with_mishaps, no_recipe


def no_recipe(field, **options):
    return None, {}


class StandIn(WorkerPlugin):
    """Gives a cluster's workers the stand-in. The first to use it dies, and leaves this mark."""

    def __init__(self, mark):
        self.mark = str(mark)

    def setup(self, worker):
        os.environ["DIE_ONCE"] = self.mark
        install()


@contextmanager
def cluster_with_the_stand_in(count):
    with local_cluster(count) as client:
        client.register_plugin(StandIn(__file__))  # This mark exists, so no worker dies.
        yield client


# A worker that is spawned imports the main module under the second name.
if __name__ in ("__main__", "__mp_main__"):
    install()
if __name__ == "__main__":
    sys.exit(cli.main())
