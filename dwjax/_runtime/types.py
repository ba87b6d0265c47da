"""Names for the arrays that pass between layers. An annotation lists an array's axes."""

from typing import Annotated, Any, TypeAlias, TypeVar

import numpy as np
from jax import Array

# NumPy on the host, JAX on a device or under a transformation.
AnyArray: TypeAlias = np.ndarray | Array
SameArray = TypeVar("SameArray", np.ndarray, Array)  # for a result of the same kind
Scalar: TypeAlias = float | AnyArray
PyTree: TypeAlias = Any

Shape: TypeAlias = tuple[int, ...]
Spacing: TypeAlias = tuple[float, ...]

# Over the free parameters, in unconstrained coordinates.
Vector: TypeAlias = Annotated[AnyArray, "parameter"]
Matrix: TypeAlias = Annotated[AnyArray, "parameter parameter"]

Cells: TypeAlias = Annotated[AnyArray, "*grid"]
Columns: TypeAlias = Annotated[AnyArray, "column *grid"]
