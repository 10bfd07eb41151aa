"""The options with which all kernels are compiled, and the array types that they exchange."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from fastse_kernels.compiler import Kernel

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.int32]
Integers: TypeAlias = NDArray[np.int64]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Fused multiply-add only: full fastmath would drop the NaN checks that detect a failed solve.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def _compile(function: _Function, **options: Any) -> _Function:
    return cast(_Function, Kernel(function, _OPTIONS | options))


def kernel(function: _Function) -> _Function:
    """Compile on first use and cache on disk. Reference counting is off, so a kernel cannot allocate."""
    return _compile(function, _nrt=False)


def summing_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be reordered, so that they vectorize."""
    return _compile(function, _nrt=False, fastmath={"contract", "reassoc", "nsz"})


def inlined(function: _Function) -> _Function:
    """A piece of an inner loop, which LLVM must inline."""
    return _compile(function, _nrt=False, forceinline=True)


def allocating_kernel(function: _Function) -> _Function:
    """A kernel outside the solve, for a plan or an analysis, which may allocate."""
    return _compile(function, _nrt=True)


def inlined_by_numba(function: _Function) -> _Function:
    """Inlined before type inference. So it may return a view of an array, which a kernel cannot."""
    return cast(_Function, numba.njit(inline="always")(function))


# An unsigned index spares Numba's test for negative indices at each use.
index = cast(Callable[[Any], int], np.uint32)
# A callee is compiled again for each type of integer that it is given.
as_int64 = cast(Callable[[Any], int], np.int64)
