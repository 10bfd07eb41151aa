"""Bytes in and out: the one place where files are opened, decoded and replaced."""

from __future__ import annotations

import codecs
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import BinaryIO, TypeAlias

from fastse.base.errors import InputError
from fastse.io import limits

FilePath: TypeAlias = str | os.PathLike[str]

# Stands in decoded text for a byte that is not valid in the file's encoding.
UNDECODED = "\N{REPLACEMENT CHARACTER}"


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {type(path).__name__}")
    return Path(os.path.expanduser(path))


def bundled(suffix: str) -> dict[str, Path]:
    """The files of this kind that come with the package, by name."""
    return {path.stem: path for path in sorted(Path(str(resources.files("fastse_cases"))).glob(f"*{suffix}"))}


def read_bytes(path: Path, most: int = limits.FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            limits.require(path, size, most, "bytes")
            content = file.read() if size else _read_stream(file, path, most)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {_reason(error)}") from error
    if not content or content.isspace():
        raise InputError(f"{path}: the file is empty")
    return content


def _read_stream(file: BinaryIO, path: Path, most: int) -> bytes:
    """Read a pipe, which has no size and may never end."""
    content = bytearray()
    while block := file.read(1 << 20):
        content += block
        limits.require(path, len(content), most, "bytes")
    return bytes(content)


def read_text(path: Path) -> str:
    """A MATLAB or JSON file, with "\\n" for line ends.

    A legacy code page cannot be told from the bytes, so its letters become `UNDECODED`. They are harmless
    in a comment or a title; the caller refuses them where they matter.
    """
    content = as_utf8(read_bytes(path, limits.CASE_BYTES), path)
    if b"\0" in content:
        raise not_text(path)
    return content.decode(errors="replace")


def not_text(path: Path) -> InputError:
    return InputError(f"{path}: this is not a text file; is its suffix right?")


def as_utf8(content: bytes, source: object, encoding: str | None = None) -> bytes:
    """Convert to UTF-8, with "\\n" for line ends and no byte-order mark.

    Without `encoding`, the bytes of a legacy code page are left as they are.
    """
    encoding = _wide_encoding(content) or encoding
    try:
        if encoding:
            "".encode(encoding)  # which checks the name
            # The code page may be meant for another file of the same call, so valid UTF-8 is kept.
            if _wide_encoding(content) or content.decode(errors="ignore").encode() != content:
                content = content.decode(encoding).encode()
    except LookupError:
        raise InputError(f"{source}: there is no text encoding named {encoding!r}") from None
    except UnicodeError as error:
        raise InputError(f"{source}: damaged, or not in the encoding {encoding} ({error})") from None
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8)  # some programs add a second


def _wide_encoding(content: bytes) -> str | None:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows by the zero in every other byte of ASCII.
    even, odd = content[0:8:2], content[1:8:2]
    if all(even) and odd == bytes(4):
        return "utf-16-le"
    if all(odd) and even == bytes(4):
        return "utf-16-be"
    return None


@contextmanager
def decoding(path: Path, description: str) -> Iterator[None]:
    """Report any exception of a library as a damaged file, since damage can raise errors of any type."""
    try:
        yield
    except (InputError, UserWarning):  # a warning is raised only if the user has asked for that
        raise
    except Exception as error:
        raise InputError(
            f"{path}: damaged, or not {description} ({str(error) or type(error).__name__})"
        ) from error


@contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """A scratch path to write to, which replaces `path` only if the block succeeds."""
    with _scratch_for(path) as (scratch, target):
        yield scratch
        scratch.replace(target)


def require_writable(path: FilePath) -> None:
    """Raise now what `atomic_path` would raise after the work is done."""
    with _scratch_for(path):
        pass


@contextmanager
def _scratch_for(path: FilePath) -> Iterator[tuple[Path, Path]]:
    target = Path(os.path.realpath(as_path(path)))
    scratch = target.parent / f".fastse-{os.urandom(6).hex()}{target.suffix}"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: cannot be written: it is not a regular file")
        scratch.touch(exist_ok=False)
        if target.exists():
            shutil.copymode(target, scratch)
        yield scratch, target
    except FileNotFoundError as error:
        raise InputError(f"{path}: cannot be written: its folder does not exist") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {_reason(error)}") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def _reason(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)
