"""CGMES, PSS/E RAW, XIIDM and UCTE files, which pypowsybl decodes.

It never sees a path. The files are unpacked and checked here, and handed over as one archive in memory.
"""

import gzip
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from fastse.converters.powsybl import omissions
from fastse.converters.powsybl.buses import Grid
from fastse.converters.powsybl.convert import convert
from fastse.errors import InputError, MissingExtraError
from fastse.io import documents, limits
from fastse.io.files import decoding, read_bytes
from fastse.measurements import Measurements
from fastse.network import Network

_XML, _JSON = (".xiidm", ".iidm", ".xml"), (".jiidm", ".rawx")
_PLAIN = (*_XML, *_JSON, ".raw", ".uct")
SUFFIXES = (*_PLAIN, ".zip", ".gz")
MEMBERS = 10_000
_FORMATS = "CGMES, PSS/E RAW, XIIDM or UCTE"

_RAW_ENDING = re.compile(rb"\s*(Q|0\s*(/|$))", re.IGNORECASE)

File = tuple[str, bytes]


def read_exchange(path: Path) -> tuple[Network, Measurements]:
    """A file, an archive, or a folder with the profiles of a CGMES model."""
    with decoding(path, _FORMATS):
        files = list(_Unpacker(path).files())
        archive = _repacked(path, files)
    try:
        from pypowsybl.network import load_from_binary_buffer
    except ImportError:
        raise MissingExtraError.needing("pypowsybl", f"Reading {path}") from None
    with omissions.watching_log(path), decoding(path, _FORMATS):
        grid = Grid(str(path), load_from_binary_buffer(archive))
    if profiles := _profiles(files):
        omissions.warn_of_cgmes_equipment(grid, profiles)
    for name, content in files:
        if _suffix(name) == ".raw":
            omissions.warn_of_raw_sections(path, content)
    with decoding(path, _FORMATS):
        network, scan = convert(grid)
    return network.replace(name=path.stem), scan


def _suffix(name: str) -> str:
    return PurePosixPath(name).suffix.lower()


class _Unpacker:
    """Counts all that it unpacks against what it has read from the disk."""

    def __init__(self, path: Path) -> None:
        self._path, self._packed, self._unpacked, self._members = path, 0, 0, 0

    def files(self) -> Iterator[File]:
        for path in sorted(self._path.iterdir()) if self._path.is_dir() else [self._path]:
            if path == self._path or (_suffix(path.name) in SUFFIXES and path.is_file()):
                content = read_bytes(path)
                self._packed += len(content)
                self._count(len(content))
                yield from self._opened(path.name, content, 0)

    def _count(self, size: int, members: int = 1) -> None:
        self._unpacked, self._members = self._unpacked + size, self._members + members
        limits.require_unpackable(self._path, self._packed, self._unpacked)
        limits.require(self._path, self._members, MEMBERS, "files")

    def _opened(self, name: str, content: bytes, depth: int) -> Iterator[File]:
        if _suffix(name) in _PLAIN:
            yield name, content
            return
        # CGMES is often sent as an archive with an archive for each profile.
        limits.require(self._path, depth + 1, 2, "levels of archives")
        if _suffix(name) == ".zip":
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                members = [m for m in archive.infolist() if _wanted(m.filename)]
                self._count(sum(member.file_size for member in members), len(members))
                for member in members:
                    # Other methods inflate without bound, whatever size the member declares.
                    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                        raise InputError(
                            f"{self._path}: {member.filename} is not packed by the usual method, deflate"
                        )
                    with archive.open(member) as file:
                        inner = file.read(member.file_size)
                    yield from self._opened(PurePosixPath(member.filename).name, inner, depth + 1)
        elif _wanted(name[:-3]):
            blocks = []
            with gzip.open(io.BytesIO(content)) as stream:
                while block := stream.read(1 << 20):
                    self._count(len(block), 0)
                    blocks.append(block)
            yield from self._opened(name[:-3], b"".join(blocks), depth + 1)


def _wanted(name: str) -> bool:
    return _suffix(name) in SUFFIXES and not PurePosixPath(name).name.startswith("._")  # macOS adds those


def _profiles(files: list[File]) -> list[bytes]:
    return [content for name, content in files if _suffix(name) == ".xml" and b":RDF" in content[:10_000]]


def _check(source: str, suffix: str, content: bytes) -> None:
    if suffix in _XML:
        documents.require_plain_xml(source, content)
    elif suffix in _JSON:
        documents.require_shallow_json(source, content)
    elif suffix == ".raw" and not _RAW_ENDING.match(content.rstrip(b" \t\r\n\x1a").rpartition(b"\n")[2]):
        raise InputError(f"{source}: the file is cut short; its last line should be Q")


def _repacked(path: Path, files: list[File]) -> io.BytesIO:
    profiles = _profiles(files)
    if not files or (len(files) > 1 and len(profiles) < len(files)):
        raise InputError(f"{path}: expected one network in {_FORMATS}, but there are {len(files)} such files")
    if profiles and _suffix(path.name) == ".xml" and b"TopologicalNode" not in files[0][1]:
        raise InputError(
            f"{path}: this is one profile of a CGMES model; give the folder or archive that has all"
        )
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=0) as archive:
        for number, (name, content) in enumerate(files):
            _check(str(path) if name == path.name else f"{path} {name}", _suffix(name), content)
            stem = f"{number}_{PurePosixPath(name).stem}" if profiles else "network"
            archive.writestr(stem + _suffix(name), content)
    return stream
