"""Where compiled kernels are kept. An edit to any file of this package renews them all."""

import hashlib
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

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
        self._py_file = file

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
        return "kernel"


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """Replaces Numba's cache, which misses an edit to a callee in another file, ignores a filled cache that
    has been made read-only, and fails on a damaged file or a full disk."""

    class _impl_class(caching.CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = (_Locator,)

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # Numba would also import all that it can compile, which is slow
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
