"""CGMES, PSS/E RAW, XIIDM and UCTE files, which pypowsybl decodes.

It never sees a path. The files are unpacked and checked here, and handed over as one archive in memory.
"""

import io
import re
import zipfile
from pathlib import Path, PurePosixPath

from fastse.converters.powsybl import omissions
from fastse.converters.powsybl.convert import convert
from fastse.converters.powsybl.tables import Model
from fastse.errors import InputError, import_extra
from fastse.io import archives, documents
from fastse.io.archives import File
from fastse.io.files import as_utf8, decoding
from fastse.measurements import Measurements
from fastse.network import Network

_XML, _JSON = (".xiidm", ".iidm", ".xml"), (".jiidm", ".rawx")
_PLAIN = (*_XML, *_JSON, ".raw", ".uct")
SUFFIXES = (*_PLAIN, *archives.SUFFIXES)
_FORMATS = "CGMES, PSS/E RAW, XIIDM or UCTE"

_RAW_ENDING = re.compile(rb"\s*(Q|0\s*(/|$))", re.IGNORECASE)


def read_exchange(path: Path) -> tuple[Network, Measurements]:
    """A file, an archive, or a folder with the profiles of a CGMES model."""
    with decoding(path, _FORMATS):
        files = archives.unpacked(path, _PLAIN)
        _require_one_network(path, files)
        files = [_checked(path, file) for file in files]
    powsybl = import_extra("pypowsybl.network", "pypowsybl", f"Reading {path}")
    with omissions.watching_log(path), decoding(path, _FORMATS):
        model = Model(str(path), powsybl.load_from_binary_buffer(_repacked(files)))
    if _is_profile(files[0]):
        omissions.warn_of_cgmes_equipment(model, [file.content for file in files])
    elif files[0].suffix == ".raw":
        omissions.warn_of_raw_sections(path, files[0].content)
    with decoding(path, _FORMATS):
        network, scan = convert(model)
    return network.replace(name=path.stem), scan


def _is_profile(file: File) -> bool:
    return file.suffix == ".xml" and b":RDF" in file.content[:10_000]


def _require_one_network(path: Path, files: list[File]) -> None:
    if not files or (len(files) > 1 and not all(map(_is_profile, files))):
        raise InputError(f"{path}: expected one network in {_FORMATS}, but there are {len(files)} such files")
    if path.suffix.lower() == ".xml" and _is_profile(files[0]) and b"TopologicalNode" not in files[0].content:
        raise InputError(
            f"{path}: this is one profile of a CGMES model; give the folder or archive that has all"
        )


def _checked(path: Path, file: File) -> File:
    """XML declares its own encoding. Other text becomes UTF-8, which is all that pypowsybl reads."""
    source = str(path) if file.name == path.name else f"{path} {file.name}"
    if file.suffix in _XML:
        documents.require_plain_xml(source, file.content)
        return file
    text = as_utf8(file.content, source)
    if file.suffix in _JSON:
        documents.require_shallow_json(source, text)
    elif file.suffix == ".raw" and not _RAW_ENDING.match(text.rstrip(b" \t\n\x1a").rpartition(b"\n")[2]):
        raise InputError(f"{source}: the file is cut short; its last line should be Q")
    return File(file.name, text)


def _repacked(files: list[File]) -> io.BytesIO:
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=0) as archive:
        for number, file in enumerate(files):
            stem = f"{number}_{PurePosixPath(file.name).stem}" if _is_profile(file) else "network"
            archive.writestr(stem + file.suffix, file.content)
    return stream
