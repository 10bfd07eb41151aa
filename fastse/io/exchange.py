"""The files that pypowsybl decodes: CGMES, PSS/E, XIIDM, UCTE, IEEE CDF and PowerFactory DGS.

It never sees a path. The files are unpacked and checked here, and handed over as one archive in memory.
"""

import io
import re
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from xml.parsers.expat import ExpatError

from fastse.base.errors import InputError, import_extra
from fastse.base.ids import listing
from fastse.converters.powsybl import psse
from fastse.converters.powsybl.analogs import add_cgmes
from fastse.converters.powsybl.cdf import CdfCase, is_cdf
from fastse.converters.powsybl.convert import Parts, convert
from fastse.converters.powsybl.omissions import watching_log
from fastse.converters.powsybl.psse_tables import RawCase, RawxCase
from fastse.converters.powsybl.tables import Model
from fastse.io import archives, documents
from fastse.io.archives import File
from fastse.io.files import as_utf8, decoding
from fastse.io.matpower import from_mat
from fastse.model.measurements import Measurements
from fastse.model.network import Network

_XML, _BINARY = (".xiidm", ".iidm", ".xml"), (".biidm", ".bin")
_USUAL = (*_XML, ".jiidm", ".rawx", ".raw", ".uct")
# In a folder or an archive, these files may be notes or other exports. They are read only if there is none of
# the usual ones.
_RARE = (*_BINARY, ".dgs", ".cdf", ".txt", ".json", ".mat")
SUFFIXES = (*_USUAL, *_BINARY, ".dgs", ".cdf", *archives.SUFFIXES)
_FORMATS = "CGMES, PSS/E RAW, XIIDM, UCTE, IEEE CDF or DGS"

_HEAD_BYTES = 100_000
_ENCODING = re.compile(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)["'][^>]*>""")
_PROFILE = re.compile(rb"<(\w+:)?RDF[\s>]")
_IIDM = re.compile(rb"<(\w+:)?network[\s>]")
_JIIDM = re.compile(rb'"minimumValidationLevel"|"forecastDistance"')
_OPERATING_POINT = re.compile(rb"TopologicalNode|Terminal\.connected|EnergyConsumer\.p\b")


class _Import(NamedTuple):
    """What pypowsybl is given, what is added afterwards, and what may explain a failure."""

    files: list[File]
    supplement: Callable[[Parts], None] | None = None
    parse_hint: Callable[[], str] = str


def read_exchange(path: Path) -> tuple[Network, Measurements | None]:
    """A file, an archive, or a folder with the profiles of a CGMES model."""
    with decoding(path, _FORMATS):
        files = _one_network(path)
        if files[0].suffix == ".mat":
            return from_mat(path, files[0].content), None
        job = _prepared(path, files)
    model = _loaded(path, job)
    with decoding(path, _FORMATS):
        network, scan = convert(model, job.supplement)
    return network.replace(name=path.stem), scan


def is_exchange_text(file: File) -> bool:
    """Whether a `.txt` file is in the IEEE Common Data Format, or a `.json` file in that of XIIDM."""
    return is_cdf(file.content) if file.suffix == ".txt" else bool(_JIIDM.search(_head(file)))


def _head(file: File) -> bytes:
    return file.content[:_HEAD_BYTES].replace(b"\0", b"")  # so that UTF-16 reads as ASCII


def _is_profile(file: File) -> bool:
    return file.suffix == ".xml" and bool(_PROFILE.search(_head(file)))


def _source(path: Path, file: File) -> str:
    return str(path) if file.name == path.name else f"{path} {file.name}"


def _plain_xml(path: Path, file: File) -> File:
    """Check the XML, and convert it to UTF-8 if it declares a code page."""
    source, content = _source(path, file), file.content
    declared = _ENCODING.match(content)
    if declared and not declared[1].lower().startswith(b"utf"):
        content = b'<?xml version="1.0"?>' + as_utf8(content[declared.end() :], source, declared[1].decode())
    try:
        documents.require_plain_xml(source, content)
    except ExpatError as error:
        raise InputError(f"{source}: damaged, or not XML ({error})") from None
    return File(file.name, content)


def _one_network(path: Path) -> list[File]:
    files = archives.unpacked(path, _USUAL) or [
        file
        for file in archives.unpacked(path, _RARE)
        if file.suffix not in (".txt", ".json") or is_exchange_text(file)
    ]
    files = [_plain_xml(path, file) if file.suffix in _XML else file for file in files]
    if len(files) > 1:  # other XML, such as a manifest, may come with a model
        files = [f for f in files if f.suffix != ".xml" or _is_profile(f) or _IIDM.search(_head(f))]
    if not files or (len(files) > 1 and not all(map(_is_profile, files))):
        raise InputError(f"{path}: expected one network in {_FORMATS}, but there are {len(files)} such files")
    is_lone_profile = path.suffix.lower() == ".xml" and _is_profile(files[0])
    if is_lone_profile and not _OPERATING_POINT.search(files[0].content.replace(b"\0", b"")):
        raise InputError(
            f"{path}: this is one profile of a CGMES model; give the folder or archive that has all"
        )
    return files


def _prepared(path: Path, files: list[File]) -> _Import:
    """Prepare the files for pypowsybl. Text is converted to UTF-8, the one encoding that it surely reads."""
    file, source = files[0], _source(path, files[0])
    if file.suffix in _XML:
        contents = [profile.content for profile in files]
        return _Import(files, partial(add_cgmes, contents) if _is_profile(file) else None)
    if file.suffix in _BINARY:
        archives.require_bounded_zstd(source, file.content)
        return _Import(files)
    content = as_utf8(file.content, source)
    if file.suffix in (".jiidm", ".json", ".rawx"):
        documents.require_shallow_json(source, content)
    if file.suffix in (".raw", ".rawx"):
        case = (RawCase if file.suffix == ".raw" else RawxCase)(source, content.decode(errors="replace"))
        psse.amend(case)
        return _Import(
            [File(file.name, case.as_text().encode())], partial(psse.complete, case), case.parse_hint
        )
    if file.suffix in (".cdf", ".txt"):
        cards = CdfCase(source, content.decode(errors="replace"))
        return _Import([File("network.txt", cards.as_text().encode())], cards.add_skipped)
    return _Import([File(file.name, content)])


def _loaded(path: Path, job: _Import) -> Model:
    powsybl = import_extra("pypowsybl.network", "pypowsybl", f"Reading {path}")
    with watching_log() as log, decoding(path, _FORMATS):
        try:
            network = powsybl.load_from_binary_buffer(_repacked(job.files))
        except Exception as error:  # its own message seldom says where, or why
            causes = [str(error), *log.errors(), job.parse_hint() if "Parsing" in str(error) else ""]
            if "not found for BaseVoltage" in str(error):
                causes.append("the boundary set that defines it must be with the other profiles")
            raise ValueError(listing(filter(None, dict.fromkeys(causes)), 4)) from error
    log.warn_of_omissions(path)
    return Model(str(path), network)


def _repacked(files: list[File]) -> io.BytesIO:
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=0) as archive:
        for number, file in enumerate(files):
            stem = f"{number}_{PurePosixPath(file.name).stem}" if _is_profile(file) else "network"
            archive.writestr(stem + file.suffix, file.content)
    return stream
