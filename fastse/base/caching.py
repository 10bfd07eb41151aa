"""Cached properties, named by reference and not by a string, so that a rename cannot leave one stale."""

from functools import cached_property


def is_cached(owner: object, attribute: object) -> bool:
    assert isinstance(attribute, cached_property)
    return attribute.attrname in vars(owner)


def forget(owner: object, *attributes: object) -> None:
    for attribute in attributes:
        assert isinstance(attribute, cached_property)
        vars(owner).pop(str(attribute.attrname), None)
