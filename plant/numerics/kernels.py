"""Numba kernels, kept on disk under a name that changes with every file they rest on.

Numba alone notices an edit to a kernel's own file, but not to a kernel, constant or type that it
takes from another. It would then go on running the old machine code.
"""

import hashlib
import inspect
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from .cache import cache_for

F = TypeVar("F", bound=Callable[..., Any])

_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a loop with Numba on first use, and keep it on disk where a folder allows."""
    return cast(F, with_sources(function, partial(numba.njit, nogil=True, no_cfunc_wrapper=True)))


def inner(function: F) -> F:
    """A kernel that only other kernels call. Without a wrapper for Python it compiles sooner."""
    return cast(F, with_sources(function, partial(numba.njit, **_NO_WRAPPERS)))


def innermost(function: F) -> F:
    """One that also makes no arrays. It runs without counting references to those that it gets."""
    return cast(F, with_sources(function, partial(numba.njit, _nrt=False, **_NO_WRAPPERS)))


def inlined(function: F) -> F:
    """One of those that is so short, or so often called, that each caller gets a copy of it."""
    decorator = partial(numba.njit, _nrt=False, forceinline=True, **_NO_WRAPPERS)
    return cast(F, with_sources(function, decorator))


def with_sources(function: Callable[..., Any], decorator: Callable[..., Any]) -> Any:
    """A function under one of Numba's decorators, cached by the digest of its sources."""
    # Numba names its cache files after the function.
    function.__qualname__ += "_" + sources_digest(Path(inspect.getfile(function)))
    compiled = decorator(error_model="numpy")(function)
    compiled._cache = cache_for(function)
    return compiled


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel as plain Python. One written in NumPy's functions then takes arrays and symbols."""
    return cast(Callable[..., Any], getattr(function, "py_func", function))


@cache
def sources_digest(file: Path) -> str:
    """A hash of a source file, and of all in its package that it imports, however indirectly."""
    files = [file]
    for each in files:  # it grows on the way
        files += [other for other in _imported(each) if other not in files]
    return hashlib.sha256("\0".join(map(_text, files)).encode()).hexdigest()[:12]


@cache
def _text(file: Path) -> str:
    return file.read_text(encoding="utf-8") if file.is_file() else ""


@cache
def _imported(file: Path) -> list[Path]:
    found = []
    for dots, module, names in _RELATIVE_IMPORT.findall(_text(file)):
        place = file.parents[len(dots) - 1].joinpath(*module.split("."))
        found += [place.with_suffix(".py"), place / "__init__.py"]
        found += [place / f"{name}.py" for name in re.findall(r"\w+", names)]
    return [path for path in dict.fromkeys(found) if path.is_file()]
