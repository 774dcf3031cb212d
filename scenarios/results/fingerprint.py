"""A fingerprint of a study, so that a folder is resumed only by the study that began it."""

import dis
import hashlib
import inspect
import json
import sys
from collections.abc import Mapping
from datetime import date
from functools import cached_property, partial
from importlib.machinery import PathFinder
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from ...inputs.spec import Spec
from ..own_code import digest, is_library, own_file, text_of

_DEEPEST = 16
"""Levels of data that are read, below a scenario, a function or a class."""


def fingerprint(value: Any) -> str:
    """A hash of tables, and of the code and data of any function or object inside them."""
    return _hash(_essence(value, (), {}))


def _hash(essence: Any) -> str:
    return hashlib.sha256(json.dumps(essence).encode()).hexdigest()


def _essence(value: Any, parents: tuple[int, ...], definitions: dict[Any, str]) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if inspect.isfunction(value) or inspect.isclass(value):
        # Each is read once and from the top, so calls are followed to any depth.
        if value not in definitions:
            definitions[value] = value.__qualname__
            essence = _essence(_definition(value), (), definitions)
            definitions[value] = _hash([value.__qualname__, essence])
        return definitions[value]
    if id(value) in parents or len(parents) > _DEEPEST:
        return "..."
    inner = partial(_essence, parents=(*parents, id(value)), definitions=definitions)
    if isinstance(value, dict):
        return [[inner(key), inner(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(json.dumps(inner(item)) for item in value)
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    if isinstance(value, np.ndarray | np.generic):
        return inner(value.tolist() if value.dtype == object else (value.shape, value.tobytes()))
    if isinstance(value, date):
        return value.isoformat()
    return inner(_parts(value))


def _parts(value: Any) -> Any:
    """What any other object consists of."""
    if isinstance(value, ModuleType):
        file = own_file(value)
        return text_of(file) if file else value.__name__
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if inspect.ismethod(value):
        return value.__func__, value.__self__
    if isinstance(value, property | cached_property):
        return value.fget if isinstance(value, property) else value.func
    if inspect.getattr_static(value, "__wrapped__", None) and _of_library(type(value)):
        return value.__wrapped__  # cached, compiled or static
    return type(value), _state(value)


def _definition(thing: Any) -> Any:
    """What decides a function's or a class's behaviour.

    A library's is taken as fixed by its version. An installed policy may have been installed again
    under the same version, so its own file counts too.
    """
    module = sys.modules.get(thing.__module__)
    captured = [cell.cell_contents for cell in getattr(thing, "__closure__", None) or ()]
    if _of_library(thing):
        package = sys.modules.get(thing.__module__.partition(".")[0])
        return (
            thing.__module__,
            getattr(package, "__version__", None),
            captured,
            _file_digest(module),
        )
    if inspect.isclass(thing):
        members = {k: v for k, v in vars(thing).items() if inspect.isfunction(v) or k[:2] != "__"}
        # From Python 3.14 on, annotations are a function that holds the whole class.
        members = {k: v for k, v in members.items() if not k.startswith("__annotate")}
        return digest(module), thing.__bases__, members
    code = thing.__code__
    defaults = (thing.__defaults__, thing.__kwdefaults__)
    used = _used(thing.__globals__, _names(code, "LOAD_GLOBAL"), _names(code, "LOAD_"))
    imported = [_source_of(name) for name in sorted(_names(code, "IMPORT_NAME"))]
    return digest(module), code, defaults, captured, used, imported


def _file_digest(module: ModuleType | None) -> bytes:
    file = getattr(module, "__file__", None) or ""
    return text_of(Path(file)) if file.endswith(".py") else b""


def _of_library(thing: Any) -> bool:
    name = thing.__module__ or ""
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return name.partition(".")[0] in sys.builtin_module_names or is_library(file)


def _source_of(name: str) -> bytes:
    """The text of a module of the user's that a function imports for itself, unrun."""
    parts = name.split(".")
    places = None
    text = b""
    for count in range(1, len(parts) + 1) if name else ():
        spec = PathFinder.find_spec(".".join(parts[:count]), places)
        if spec is None or not spec.origin or is_library(spec.origin):
            break
        places = spec.submodule_search_locations or []
        text += text_of(Path(spec.origin))
    return text


def _used(space: Mapping[str, Any], names: set[str], attributes: set[str]) -> dict[Any, Any]:
    """The named values, and what of the user's modules among them the attributes may reach."""
    used = {(name,): space[name] for name in sorted(names & space.keys())}
    reached: list[tuple[tuple[str, ...], Any]] = list(used.items())
    modules = set()
    for path, value in reached:  # it grows on the way
        if own_file(value) and value not in modules:
            modules.add(value)
            reached += [((*path, k), vars(value)[k]) for k in sorted(attributes & {*vars(value)})]
    return dict(reached)


def _names(code: CodeType, *operations: str) -> set[str]:
    steps = (step for step in dis.get_instructions(code) if step.opname.startswith(operations))
    inner = (_names(each, *operations) for each in code.co_consts if isinstance(each, CodeType))
    return {step.argval for step in steps if isinstance(step.argval, str)}.union(*inner)


def _state(value: Any) -> Any:
    """An object's data, as pickling would see it."""
    if isinstance(value, Spec):
        return dict(value)
    try:
        parts = value.__reduce_ex__(4)
    except Exception:
        return getattr(value, "__dict__", None)
    return parts if isinstance(parts, str) else [*parts[1:3], *(list(p or ()) for p in parts[3:5])]
