"""Fill a scene of any size, tile by tile, on Dask."""
