"""Finding out what pypowsybl's importers leave out. They log some of it, and skip the rest without a word."""

import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from urllib.parse import unquote_plus

from fastse.converters.powsybl.tables import Model
from fastse.converters.records import warn
from fastse.ids import listing

_ADMISSION = re.compile("ignor|discard|unsupported|not supported|not imported", re.IGNORECASE)
_RAW_SECTION = re.compile(
    rb"BEGIN (MULTI-TERMINAL DC|GNE|INDUCTION MACHINE)[A-Z ]{0,20}+\s++(?:@!.*+\s++)*+(?!Q|0\s*/|0\s*$|\Z)",
    re.IGNORECASE | re.MULTILINE,
)
_CIM_OBJECT = re.compile(rb'<\w++:(\w++)\s++rdf:(?:ID|about)="([^"]*+)"')
_CIM_TERMINAL = re.compile(rb'Terminal\.ConductingEquipment\s++rdf:resource="([^"]*+)"')
# These become part of a bus or of a boundary line, and so may rightly lose their ids.
_ABSORBED = re.compile(
    rb"BusbarSection|Junction|EquivalentInjection|.*(Switch|Breaker|Disconnector)|Jumper|Fuse"
)


@contextmanager
def watching_log(source: object) -> Iterator[None]:
    """pypowsybl logs only if its logger has a level of its own."""
    logger, handler = logging.getLogger("powsybl"), BufferingHandler(capacity=sys.maxsize)
    handler.setLevel(logging.WARNING)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(min(level or logging.WARNING, logging.WARNING))
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)
    said = dict.fromkeys(record.getMessage().strip()[:200] for record in handler.buffer)
    if admissions := list(filter(_ADMISSION.search, said)):
        warn(f"{source}: pypowsybl reports: {listing(admissions, 3)}")


def warn_of_raw_sections(source: object, content: bytes) -> None:
    for section in _RAW_SECTION.findall(content):
        warn(f"{source}: its {section.decode().upper()} data are not supported, and are left out")


def warn_of_cgmes_equipment(model: Model, profiles: list[bytes]) -> None:
    """Whatever has a terminal in the files should be in the network."""

    def plain(name: str) -> str:
        return unquote_plus(name).removeprefix("#").removeprefix("urn:uuid:").lstrip("_")

    wired = {name.lstrip(b"#") for profile in profiles for name in _CIM_TERMINAL.findall(profile)}
    classes = {
        plain(name.decode(errors="replace")): kind.decode()
        for profile in profiles
        for kind, name in _CIM_OBJECT.findall(profile)
        if name.lstrip(b"#") in wired and not _ABSORBED.fullmatch(kind)
    }
    known = {
        plain(name)
        for name in [*model["identifiables"].id.astype(str), *model.network.get_aliases()["alias"]]
    }
    if lost := [f"{kind} {name}" for name, kind in classes.items() if name not in known]:
        warn(f"{model.name}: {listing(lost, 5)}: not supported by pypowsybl or not complete, and left out")
