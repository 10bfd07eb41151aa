"""What historians, databases and spreadsheets write where they have no reading."""

import re


def _key(text: str) -> str:
    """Case, spaces and the marks between words vary from one export to the next."""
    return re.sub(r"[-\s_./()<>\[\]]", "", text.casefold())


def _keys(listed: str) -> frozenset[str]:
    return frozenset(map(_key, listed.split(",")))


_BLANKS = _keys(
    r"""n/a, NULL, \N, None, nil, NaN, missing, not available, unavailable, unknown, undefined, no value,
    #N/A, #VALUE!, #REF!, #DIV/0!, #NUM!, #NAME?, #NULL!, #SPILL!, #CALC!, #GETTING_DATA,
    #NV, #WERT!, #N/D, #N/B, #VALEUR!, #¡VALOR!, #VALOR!, #VALORE!"""
)
# Mostly PI's system digital states, which it abbreviates, and their long forms.
_FAULTS = _keys(
    """No Data, No Good Data, No Sample, No Result, I/O Timeout, Timeout, Scan Timeout, Scan Off, Shutdown,
    Intf Shut, Pt Created, Configure, Comm Fail, Comm Failure, Not Connect, Not Connected, Out of Serv,
    Out of Service, Arc Off-line, Offline, Unit Down, Equip Fail, Device Failure, Sensor Failure, DCS failed,
    Calc Failed, Calc Off, Calc Crash, Calc Timeout, Calc Overflow, Overflow, Over Range, Under Range,
    Out of Range, Inp OutRange, Set to Bad, Sample Bad, Wrong Type, Access Denied, Tag not found,
    Failed, Error"""
)
_PI_ERROR = re.compile(r"\[-\d+\] *[a-z]", re.IGNORECASE)  # [-11059] No Good Data For Calculation


def words(text: str) -> list[str]:
    """In lower case. Both "Bad_NotConnected" and "bad: not connected" have three."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).casefold())


def is_blank(text: str) -> bool:
    """Whether the text only says that the cell is empty."""
    return _key(text) in _BLANKS


def is_fault(text: str) -> bool:
    """Whether the text says why there is no reading."""
    if _key(text) in _FAULTS or _PI_ERROR.match(text):
        return True
    # With a digit, it may be a reading that someone has remarked on.
    return words(text)[:1] in (["bad"], ["invalid"]) and not re.search(r"\d", text)


def is_mark(text: str) -> bool:
    return is_blank(text) or is_fault(text)
