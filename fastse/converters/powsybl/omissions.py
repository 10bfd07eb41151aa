"""What pypowsybl's importers log: what they leave out, and why they fail."""

import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler

from fastse.base.ids import listing
from fastse.converters.records import warn

_ADMISSION = re.compile(
    "ignor|discard|unsupported|not supported|not imported|duplicated|unexpected data class", re.IGNORECASE
)
_UNTRUE = "Branch G not supported"  # the PSS/E importer says so, and then reads it
_PSSE_ERRORS = "PSS/E Validation errors ..."


class Log(BufferingHandler):
    def _said(self, level: int) -> list[str]:
        lines = (record.getMessage().strip() for record in self.buffer if record.levelno >= level)
        return list(dict.fromkeys(line.partition("\n")[0][:200] for line in lines))

    def errors(self) -> list[str]:
        """The PSS/E importer lists its errors as warnings, under a heading."""
        said = self._said(logging.WARNING)
        listed = said[said.index(_PSSE_ERRORS) :] if _PSSE_ERRORS in said else self._said(logging.ERROR)
        return [line for line in listed if not line.startswith("PSS/E Validation")]

    def warn_of_omissions(self, source: object) -> None:
        said = [line for line in self._said(logging.WARNING) if not line.startswith(_UNTRUE)]
        if admissions := list(filter(_ADMISSION.search, said)):
            warn(f"{source}: pypowsybl reports: {listing(admissions, 3)}")


@contextmanager
def watching_log() -> Iterator[Log]:
    """pypowsybl logs only if its logger has a level of its own."""
    logger, log = logging.getLogger("powsybl"), Log(capacity=sys.maxsize)
    log.setLevel(logging.WARNING)
    level = logger.level
    logger.addHandler(log)
    logger.setLevel(min(level or logging.WARNING, logging.WARNING))
    try:
        yield log
    finally:
        logger.setLevel(level)
        logger.removeHandler(log)
