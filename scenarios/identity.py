"""A fingerprint of a study, so that a folder is resumed only by the study that began it."""

import dis
import hashlib
import inspect
import json
import sys
from datetime import date
from functools import partial
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from ..plant.spec import Spec
from .plugins import is_library

_DEEPEST = 12


def fingerprint(value: Any) -> str:
    """A hash of tables, and of the code and data of any function or object inside them."""
    return hashlib.sha256(json.dumps(_essence(value, ())).encode()).hexdigest()


def _essence(value: Any, parents: tuple[int, ...]) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if id(value) in parents or len(parents) > _DEEPEST:
        return "..."
    inner = partial(_essence, parents=(*parents, id(value)))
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
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, CodeType):
        return inner((value.co_code, value.co_consts, value.co_names))
    if isinstance(value, partial):
        return inner((value.func, value.args, value.keywords))
    if inspect.ismethod(value):
        return inner((value.__func__, value.__self__))
    if inspect.isfunction(value) or inspect.isclass(value):
        return [value.__qualname__, inner(_definition(value))]
    return inner((type(value), _state(value)))


def _definition(thing: Any) -> Any:
    """What decides a function's or a class's behaviour. A library's is taken as fixed."""
    module = sys.modules.get(thing.__module__)
    file, package = getattr(module, "__file__", None) or "", thing.__module__.partition(".")[0]
    captured = [cell.cell_contents for cell in getattr(thing, "__closure__", None) or ()]
    if package in sys.builtin_module_names or is_library(file):
        return thing.__module__, getattr(sys.modules.get(package), "__version__", None), captured
    digest = getattr(module, "__epiloop_digest__", None)
    if inspect.isclass(thing):
        members = {k: v for k, v in vars(thing).items() if inspect.isfunction(v) or k[0] != "_"}
        return digest, thing.__bases__, members
    names = _globals_of(thing.__code__)
    used = {name: thing.__globals__[name] for name in sorted(names & thing.__globals__.keys())}
    return digest, thing.__code__, thing.__defaults__, thing.__kwdefaults__, captured, used


def _globals_of(code: CodeType) -> set[str]:
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return names.union(*(_globals_of(c) for c in code.co_consts if isinstance(c, CodeType)))


def _state(value: Any) -> Any:
    """An object's data, as pickling would see it."""
    if isinstance(value, Spec):
        return dict(value)
    try:
        parts = value.__reduce_ex__(4)
    except Exception:
        return getattr(value, "__dict__", None)
    return parts if isinstance(parts, str) else [*parts[1:3], *(list(p or ()) for p in parts[3:5])]
