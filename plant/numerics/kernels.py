"""Numba kernels, kept on disk under a name that changes with every file they rest on.

Numba alone notices an edit to a kernel's own file, but not to a kernel, constant or type that it
takes from another. It would then go on running the old machine code.
"""

import hashlib
import inspect
import re
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

from numba.core import codegen, compiler
from numba.core.ccallback import CFunc
from numba.core.registry import CPUDispatcher

from .cache import cache_for

F = TypeVar("F", bound=Callable[..., Any])

_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


_UNUSED_PASSES = "inline_closure_likes", "nopython_rewrites", "annotate_types"
"""Numba's passes for closures, array expressions and its own listings, which no kernel needs."""


class _Code(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A kernel's code. Most loops are over a few compartments, and vector code for those would
    be slower both to compile and to run. So LLVM is asked for short code."""

    long_loops = False

    def add_ir_module(self, module: Any) -> None:
        for function in () if self.long_loops else module.functions:
            function.attributes.add("optsize")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # the whole module's passes do the rest


class _LinkedOnly(_Code):
    """Code that gets machine code only as a part of its callers.

    Numba would optimise and translate it once by itself, and again inside each caller.
    """

    _optimize_functions = codegen.JITCodeLibrary._optimize_functions

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()  # what callers link
        _set_linkage(self._shared_module, "linkonce_odr")
        _set_linkage(self._final_module, "internal")  # LLVM drops these, as nothing calls them
        super()._optimize_final_module()


def _set_linkage(module: Any, linkage: str) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage.name != "internal":
            function.linkage = linkage


class _Typing:
    """Numba's typing, which here remembers each call's signature within one kernel.

    Type inference goes through a kernel several times, and would work them all out in each round.
    """

    def __init__(self, context: Any) -> None:
        self._context, self._known = context, dict[Any, Any]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        key = function, tuple(args), tuple(dict(keywords).items())
        if self._known.get(key) is None:
            self._known[key] = self._context.resolve_function_type(function, args, keywords)
        return self._known[key]


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        kind = _LinkedOnly if self.state.flags.no_cpython_wrapper else _Code
        self.state.library = code = kind(self.state.targetctx.codegen(), function.__qualname__)
        code.long_loops = hasattr(function, "long_loops")
        code.enable_object_caching()
        self.state.typingctx = _Typing(self.state.typingctx)
        target = self.state.targetctx  # this kernel's own copy
        target.get_abi_sizeof = cache(target.get_abi_sizeof)
        return super().compile_extra(function)


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    """A kernel as Python calls it. Other kernels get a twin, which compiles in far less time."""

    def __init__(self, function: Any, **as_part: Any) -> None:
        options = {"nopython": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
        # An array that goes back to Python needs its count of references.
        counts = (
            as_part.get("_nrt", True) or function.__annotations__.get("return", Any) is not None
        )
        super().__init__(function, {}, options | {"nogil": True, "_nrt": counts}, _Compiler)
        self._as_part = options | as_part | {"no_cpython_wrapper": True}
        _named_by_sources(function)

    def compile(self, signature: Any) -> Any:
        if not self.signatures:  # the search for a folder would slow down every import
            self._cache = cache_for(self.py_func)
        return super().compile(signature)

    @cached_property
    def _twin(self) -> Any:
        function = FunctionType(self.py_func.__code__, self.py_func.__globals__)
        update_wrapper(function, self.py_func).__qualname__ += "_part"
        twin = CPUDispatcher(function, {}, self._as_part, _Compiler)
        twin._cache = cache_for(function)
        return twin

    @property
    def _numba_type_(self) -> Any:
        return self._twin._numba_type_


def kernel(function: F) -> F:
    """Compile a loop with Numba on first use, and keep it on disk where a folder allows."""
    return cast(F, _Kernel(function))


def innermost(function: F) -> F:
    """Declare a kernel that makes no arrays, so that it need not count references."""
    return cast(F, _Kernel(function, _nrt=False))


def inlined(function: F) -> F:
    """Declare an innermost kernel that is so often called that each caller gets a copy of it."""
    return cast(F, _Kernel(function, _nrt=False, forceinline=True))


def long_loops(function: F) -> F:
    """Under one of the above: ask for vector code, since its loops are over many numbers."""
    vars(function)["long_loops"] = True
    return function


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function now, so that machine code can call it by its `address`."""
    compiled = CFunc(
        function, (signature.args, signature.return_type), {}, {"error_model": "numpy"}
    )
    compiled._cache = cache_for(_named_by_sources(function))
    compiled.compile()
    return compiled


def _named_by_sources(function: Callable[..., Any]) -> Callable[..., Any]:
    """Put the digest of its sources into a function's name, after which Numba names its files."""
    function.__qualname__ += "_" + sources_digest(Path(inspect.getfile(function)))
    return function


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
