"""Objects as bytes for workers, with the user's own code inside: workers may not have its files."""

import io
import marshal
import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from ...inputs.errors import InputError
from ..own_code import digest, is_library, lies_in, own_modules
from .workers import check_versions, own_versions


def pack(thing: Any) -> bytes:
    """Files that a scenario names go by value. So do a script's neighbours, where they can."""
    modules = own_modules()
    named = [name for name in modules if digest(sys.modules[name])]
    folders = {Path.cwd(), modules.get("__main__", Path("here")).absolute().parent}
    near = [n for n, file in modules.items() if any(lies_in(place, n, file) for place in folders)]
    # A neighbour that holds a lock or an open file, say, is left for the worker to import.
    with suppress(Exception):
        return _dumps(thing, named + near)
    try:
        return _dumps(thing, named)
    except Exception as error:
        raise InputError(
            f"the scenario cannot be sent to workers ({error}). Create such objects inside the "
            "policy, or use one worker."
        ) from error


def _dumps(thing: Any, names: list[str]) -> bytes:
    with _by_value(names):
        _Pickler(file := io.BytesIO()).dump(thing)
    return pickle.dumps(_Sealed(file.getvalue()))


class _Sealed(NamedTuple):
    """Bytecode means nothing to another Python, so the versions are checked before it is loaded."""

    content: bytes

    def __reduce__(self) -> Any:
        return _unsealed, (*own_versions(), self.content)


def _unsealed(python: str, epiloop: str, content: bytes) -> Any:
    check_versions("this worker", own_versions(), (python, epiloop))
    return pickle.loads(content)


@contextmanager
def _by_value(names: list[str]) -> Iterator[None]:
    with ExitStack() as stack:
        for module in {sys.modules[name] for name in names}:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle drops file names from code, and takes two modules of one name for the same."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):
            return marshal.loads, (marshal.dumps(thing),)
        if isinstance(thing, ModuleType) and _goes_by_value(thing):
            left_out = ("__builtins__", "__loader__", "__spec__", "__path__")
            contents = {key: value for key, value in vars(thing).items() if key not in left_out}
            return ModuleType, (thing.__name__,), contents, None, None, _fill
        return super().reducer_override(thing)


def _goes_by_value(module: ModuleType) -> bool:
    name = module.__name__
    if sys.modules.get(name) is module:
        return name in cloudpickle.list_registry_pickle_by_value()
    return not is_library(vars(module).get("__file__") or "")


def _fill(module: ModuleType, contents: dict[str, Any]) -> None:
    """A module is filled once it exists, so that two of them may import each other."""
    vars(module).update(contents)
