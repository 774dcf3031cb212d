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
from numba.core import codegen, compiler

from .cache import cache_for

F = TypeVar("F", bound=Callable[..., Any])

_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class _LinkedOnly(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that gets machine code only as a part of its callers.

    Numba would optimise and translate it once by itself, and again inside each caller.
    """

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()  # what callers link
        _set_linkage(self._shared_module, "linkonce_odr")
        _set_linkage(self._final_module, "internal")  # LLVM drops these, as nothing calls them
        super()._optimize_final_module()


def _set_linkage(module: Any, linkage: str) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage.name != "internal":
            function.linkage = linkage


class _InnerCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


_INNER: dict[str, Any] = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": _InnerCompiler,
}


def kernel(function: F) -> F:
    """Compile a loop with Numba on first use, and keep it on disk where a folder allows."""
    return cast(F, with_sources(function, partial(numba.njit, nogil=True, no_cfunc_wrapper=True)))


def inner(function: F) -> F:
    """Declare a kernel that only other kernels call, which takes far less time to compile."""
    return cast(F, with_sources(function, partial(numba.njit, **_INNER)))


def innermost(function: F) -> F:
    """Declare an inner kernel that makes no arrays, so that it need not count references."""
    return cast(F, with_sources(function, partial(numba.njit, _nrt=False, **_INNER)))


def inlined(function: F) -> F:
    """Declare an innermost kernel that is so often called that each caller gets a copy of it."""
    decorator = partial(numba.njit, _nrt=False, forceinline=True, **_INNER)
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
