"""The parts of a CGMES model that are read here and not by pypowsybl: terminals and measurements."""

from collections.abc import Iterable
from urllib.parse import unquote_plus
from xml.parsers import expat

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns# "
_ID, _ABOUT, _RESOURCE = (_RDF + name for name in ("ID", "about", "resource"))
# The properties of these classes are kept, and so are these single ones.
_CLASSES = {
    *("Terminal", "ACDCTerminal", "Measurement", "Analog", "AnalogValue", "MeasurementValue"),
    *("MeasurementValueQuality", "Quality61850"),
}
_PROPERTIES = {
    *("ConnectivityNode.TopologicalNode", "RotatingMachine.GeneratingUnit", "TransformerEnd.Terminal"),
    *("PowerElectronicsConnection.p", "PowerElectronicsConnection.q", "Equipment.inService"),
    *("PowerElectronicsUnit.PowerElectronicsConnection", "Switch.open", "Switch.normalOpen"),
}


def plain_id(reference: str) -> str:
    """An id as pypowsybl gives it to equipment."""
    return unquote_plus(reference.rpartition("#")[2]).lstrip("_")


class Cim:
    """The objects of all profiles together. A property goes by its own name, without its class's."""

    def __init__(self, profiles: Iterable[bytes]) -> None:
        """The profiles must have passed `require_plain_xml`, which rules out entities."""
        self.classes: dict[str, str] = {}
        self._objects: dict[str, dict[str, str]] = {}
        self._subject, self._property, self._text, self._depth = "", "", list[str](), 0
        for profile in profiles:
            parser = expat.ParserCreate(namespace_separator=" ")
            parser.StartElementHandler, parser.EndElementHandler = self._enter, self._leave
            parser.CharacterDataHandler, parser.buffer_text = self._read, True
            parser.Parse(profile, True)

    def __getitem__(self, name: str) -> dict[str, str]:
        return self._objects.get(name, {})

    def all(self, kind: str) -> list[str]:
        return [name for name, own in self.classes.items() if own == kind]

    def _enter(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        name = tag.rpartition(" ")[2]
        if self._depth == 2:
            self._subject = plain_id(attributes.get(_ID) or attributes.get(_ABOUT, ""))
            # Another profile may refer to the object by a superclass.
            if _ID in attributes or self.classes.get(self._subject, "Equipment") in (
                "Equipment",
                "Description",
            ):
                self.classes[self._subject] = name
        elif self._depth == 3 and self._is_kept(name):
            self._property = name.partition(".")[2]
            self._text = [plain_id(attributes[_RESOURCE])] if _RESOURCE in attributes else []

    def _is_kept(self, name: str) -> bool:
        if name == "IdentifiedObject.name":
            return self.classes.get(self._subject) == "MeasurementValueSource"
        return name in _PROPERTIES or name.partition(".")[0] in _CLASSES

    def _read(self, text: str) -> None:
        if self._property:
            self._text.append(text)

    def _leave(self, _: str) -> None:
        if self._depth == 3 and self._property:
            self._objects.setdefault(self._subject, {})[self._property] = "".join(self._text).strip()
            self._property = ""
        self._depth -= 1


def is_true(text: str) -> bool:
    return text.lower() in ("true", "1")


def member(reference: str) -> str:
    """The member of an enumeration: "M" from "UnitMultiplier.M"."""
    return reference.rpartition(".")[2]


def number(text: str) -> float:
    """The text as a finite number, or else NaN."""
    try:
        value = float(text)
    except ValueError:
        return float("nan")
    return value if abs(value) < float("inf") else float("nan")
