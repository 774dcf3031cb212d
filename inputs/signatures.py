"""The signature of a user's function, whatever its annotations name."""

import inspect
import sys
from typing import Any

_AS_TEXT: dict[str, Any] = {}
"""From Python 3.14 on, reading a signature evaluates its annotations, unless told not to. They may
name what is imported only for a type checker."""
if sys.version_info >= (3, 14):
    import annotationlib

    _AS_TEXT["annotation_format"] = annotationlib.Format.FORWARDREF


def signature_of(function: Any) -> inspect.Signature:
    """Give a function's signature. An annotation that cannot be evaluated stays a name."""
    return inspect.signature(function, **_AS_TEXT)


def annotated_names(kind: type) -> set[str]:
    """Name the attributes that a class itself annotates."""
    if sys.version_info >= (3, 14):
        return set(annotationlib.get_annotations(kind, format=annotationlib.Format.FORWARDREF))
    return set(inspect.get_annotations(kind))


def names_read(kind: type) -> set[str]:
    """Name the attributes and globals that a class's own methods mention."""
    codes = [own.__code__ for own in vars(kind).values() if inspect.isfunction(own)]
    for code in codes:  # it grows by the functions that are nested in those
        codes += filter(inspect.iscode, code.co_consts)
    return {name for code in codes for name in code.co_names}
