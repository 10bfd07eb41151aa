"""The one compile policy, and the array types that kernels exchange."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.int32]
Integers: TypeAlias = NDArray[np.int64]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Fused multiply-add only: full fastmath would drop the NaN checks that detect a failed solve.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

_SOURCES = hashlib.sha256(
    b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.glob("*.py")))
).digest()


def _compile(function: _Function, **options: Any) -> _Function:
    try:
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # no folder to cache in
        compiled = numba.njit(**_OPTIONS, **options)(function)
    # Numba dates a cached kernel by its own file, and would miss an edit to a callee in another.
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None:
        index._source_stamp = _SOURCES
    return cast(_Function, compiled)


def kernel(function: _Function) -> _Function:
    """Compile on first use and cache on disk. A kernel cannot allocate, so it counts no references."""
    return _compile(function, _nrt=False)


def inlined(function: _Function) -> _Function:
    """A piece of a kernel's inner loop, which must not cost a call."""
    return _compile(function, _nrt=False, forceinline=True)


def allocating_kernel(function: _Function) -> _Function:
    """A kernel outside the solve, for a plan or an analysis, which may allocate."""
    return _compile(function, _nrt=True)
