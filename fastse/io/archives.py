"""The files in a folder or an archive, unpacked in memory and within limits."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from fastse.base.errors import InputError, import_extra
from fastse.io import limits
from fastse.io.files import read_bytes

STREAMS = (".gz", ".bz2", ".xz", ".zst")
SUFFIXES = (".zip", ".tar", *STREAMS)
MOST_FILES = 10_000
_DEEPEST = 2  # CGMES is often sent as an archive with an archive for each profile
_ZSTD, _ZSTD_BLOCK = b"\x28\xb5\x2f\xfd", 1 << 17


class File(NamedTuple):
    name: str
    content: bytes

    @property
    def suffix(self) -> str:
        return _suffix(self.name)


def _suffix(name: str) -> str:
    return PurePosixPath(name).suffix.lower()


def unpacked(path: Path, suffixes: Sequence[str]) -> list[File]:
    """The file itself, or else those within it that have one of these suffixes."""
    return list(_Unpacker(path, suffixes).files())


class _Unpacker:
    """It limits the bytes that it unpacks, in proportion to those that it has read from the disk."""

    def __init__(self, path: Path, suffixes: Sequence[str]) -> None:
        self._path, self._suffixes = path, (*suffixes, *SUFFIXES)
        self._packed = self._unpacked = self._files = 0

    def files(self) -> Iterator[File]:
        paths = [self._path]
        if self._path.is_dir():
            paths = sorted(
                path for path in self._path.iterdir() if self._wanted(path.name) and path.is_file()
            )
        for path in paths:
            content = read_bytes(path)
            self._packed += len(content)
            self._count(len(content), files=1)
            yield from self._opened(File(path.name, content), 0)

    def _wanted(self, name: str) -> bool:
        is_metadata = PurePosixPath(name).name.startswith("._")  # which macOS adds
        return _suffix(name) in self._suffixes and not is_metadata

    def _count(self, size: int, files: int) -> None:
        self._unpacked += size
        self._files += files
        limits.require_unpackable(self._path, self._packed, self._unpacked)
        limits.require(self._path, self._files, MOST_FILES, "files")

    def _opened(self, file: File, depth: int) -> Iterator[File]:
        if file.suffix not in SUFFIXES:
            yield file
            return
        limits.require(self._path, depth + 1, _DEEPEST, "levels of archives")
        opener = {".zip": self._unzipped, ".tar": self._untarred}.get(file.suffix, self._inflated)
        for member in opener(file):
            is_one_archive = file.suffix in STREAMS and member.suffix == ".tar"
            yield from self._opened(member, depth + (not is_one_archive))

    def _unzipped(self, file: File) -> Iterator[File]:
        with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
            members = [member for member in archive.infolist() if self._wanted(member.filename)]
            self._count(sum(member.file_size for member in members), len(members))
            for member in members:
                # Other methods inflate without bound, whatever size the member declares.
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise InputError(
                        f"{self._path}: {member.filename} is not packed by the usual method, deflate"
                    )
                with archive.open(member) as stream:
                    yield File(PurePosixPath(member.filename).name, stream.read(member.file_size))

    def _untarred(self, file: File) -> Iterator[File]:
        with tarfile.open(fileobj=io.BytesIO(file.content), mode="r:") as archive:
            for member in archive:
                wanted = member.isfile() and self._wanted(member.name)
                self._count(member.size if wanted and member.issparse() else 0, files=1)
                if wanted and (stream := archive.extractfile(member)):
                    yield File(PurePosixPath(member.name).name, stream.read())

    def _inflated(self, file: File) -> Iterator[File]:
        name, blocks = PurePosixPath(file.name).stem, []
        if self._wanted(name):
            with self._stream(file) as stream:
                while block := stream.read(1 << 20):
                    self._count(len(block), files=0)
                    blocks.append(block)
            yield File(name, b"".join(blocks))

    def _stream(self, file: File) -> Any:
        if file.suffix == ".zst":  # Python has no reader of its own before 3.14
            arrow = import_extra("pyarrow", "parquet", f"Unpacking {self._path}")
            return arrow.CompressedInputStream(arrow.BufferReader(file.content), "zstd")
        opener: Any = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}[file.suffix]
        return opener(io.BytesIO(file.content))


def require_bounded_zstd(source: object, content: bytes) -> None:
    """Bound the size of a zstd file that another library unpacks.

    No block grows beyond 128 KiB, so it is enough to count the blocks.
    """
    at = size = 0
    while content.startswith(_ZSTD, at):
        descriptor, last = content[at + 4], False
        single = descriptor >> 5 & 1
        at += 6 - single + (0, 1, 2, 4)[descriptor & 3] + (single, 2, 4, 8)[descriptor >> 6]
        while not last and at < len(content):
            header = int.from_bytes(content[at : at + 3], "little")
            last, kind, length = bool(header & 1), header >> 1 & 3, header >> 3
            # Raw and run-length blocks state their size. A compressed block may reach the maximum.
            size += max(length, 1) if kind < 2 else _ZSTD_BLOCK
            at += 3 + (1 if kind == 1 else length)
            limits.require_unpackable(source, len(content), size)
        at += descriptor & 4  # the checksum
    if 0 < at != len(content):
        raise InputError(f"{source}: damaged: its packed data do not end where the file does")
