"""An array in a file, which loads only the windows that are asked of it.

This module imports xarray, so it is itself imported only when it is needed.
"""

from collections.abc import Callable

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

Reader = Callable[[tuple], np.ndarray]


def lazy_array(read: Reader, shape: tuple[int, ...], dtype: np.dtype) -> object:
    """The data of an xarray variable. `read` takes an integer or a slice for each axis.

    It should open the file anew each time. Then any thread or process may read, and nothing stays
    open after a failure.
    """
    return indexing.LazilyIndexedArray(_Windows(read, shape, dtype))


class _Windows(BackendArray):
    def __init__(self, read: Reader, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.read, self.shape, self.dtype = read, shape, dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.read)
