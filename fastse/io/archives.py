"""The files in a folder or an archive, unpacked in memory and within limits."""

import gzip
import io
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from fastse.errors import InputError
from fastse.io import limits
from fastse.io.files import read_bytes

SUFFIXES = (".zip", ".gz")
MOST_FILES = 10_000
_DEEPEST = 2  # CGMES is often sent as an archive with an archive for each profile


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
    """Counts all that it unpacks against what it has read from the disk."""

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
        for member in self._unzipped(file) if file.suffix == ".zip" else self._gunzipped(file):
            yield from self._opened(member, depth + 1)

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

    def _gunzipped(self, file: File) -> Iterator[File]:
        name, blocks = PurePosixPath(file.name).stem, []
        if self._wanted(name):
            with gzip.open(io.BytesIO(file.content)) as stream:
                while block := stream.read(1 << 20):
                    self._count(len(block), files=0)
                    blocks.append(block)
            yield File(name, b"".join(blocks))
