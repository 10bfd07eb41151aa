"""The options with which all kernels are compiled and cached, and the array types that they exchange."""

import hashlib
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core import caching
from numba.misc.appdirs import AppDirs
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
# The last two come from an older version's index, which may name a class that is gone.
_UNUSABLE = (OSError, EOFError, pickle.UnpicklingError, AttributeError, ImportError)


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _cache_folders() -> tuple[list[Path], Path | None]:
    """The folders to read kernels from, and the first writable one of Numba's cache folders."""
    own = f"fastse-{_SOURCES.hex()[:12]}"
    folders = [Path(numba.config.CACHE_DIR, own)] if numba.config.CACHE_DIR else []
    folders += [Path(__file__).parent / "__pycache__", Path(AppDirs("numba", False).user_cache_dir, own)]
    for count, folder in enumerate(folders, 1):
        if folder.parts[0] != "~" and _writable(folder):  # a user may have no home
            return folders[:count], folder
    return folders, None


READ_FROM, WRITTEN_TO = _cache_folders()


class _Locator:
    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._py_file, self._line = file, function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "_Locator":
        return cls(function, file)

    def get_cache_path(self) -> str:
        return str(READ_FROM[-1])

    def ensure_cache_path(self) -> None:
        READ_FROM[-1].mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> bytes:
        return _SOURCES

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Replaces Numba's cache, which misses an edit to a callee in another file, ignores a filled cache that
    has been made read-only, and fails on a damaged file or a full disk."""

    class _impl_class(caching.CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = (_Locator,)

    def _load_overload(self, signature: Any, context: Any) -> Any:
        key = self._index_key(signature, context.codegen())
        for folder in READ_FROM:
            with suppress(*_UNUSABLE):
                index = caching.IndexDataCacheFile(str(folder), self._impl.filename_base, _SOURCES)
                if (code := index.load(key)) is not None:
                    return self._impl.rebuild(context, code)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if WRITTEN_TO is None:
            return
        with suppress(OSError):
            try:
                super().save_overload(signature, compiled)
            except _UNUSABLE:
                self.flush()
                super().save_overload(signature, compiled)


def _compile(function: _Function, **options: Any) -> _Function:
    compiled = numba.njit(**_OPTIONS | options)(function)
    compiled._cache = _Cache(function)
    return cast(_Function, compiled)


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
    """Inlined before type inference. This lets a function return a view of an array, which a kernel cannot,
    and saves compiling a tiny function again for each constant argument."""
    return cast(_Function, numba.njit(inline="always")(function))


# An unsigned index spares Numba's test for negative indices at each use.
index = cast(Callable[[Any], int], np.uint32)
# Numba compiles a separate copy of a callee for each literal argument, unless it is cast.
as_int64 = cast(Callable[[Any], int], np.int64)


@inlined_by_numba
def unsigned(indices: Indices) -> Indices:
    return indices.view(np.uint32)
