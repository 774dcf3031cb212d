"""Numba's cache of machine code on disk, made so that a fault in it only costs time.

Numba's own trusts its files. It stops at a damaged one or a full disk, and when two machines write
to one folder at once, an index can point to the other processor's code.
"""

import hashlib
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import caching, serialize

_LOG = logging.getLogger(__name__.partition(".")[0])
_said: set[int] = set()


def _say_once(level: int, message: str) -> None:
    if level not in _said:
        _said.add(level)
        _LOG.log(level, message)


def _say_unkept(reason: object) -> None:
    _say_once(
        logging.WARNING,
        f"Machine code cannot be kept on disk ({reason}). epiloop runs without that cache, and "
        "compiles again at each start. Set NUMBA_CACHE_DIR to a folder with room.",
    )


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Each entry holds a checksum and its own key, which names its signature and processor."""

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps((key, data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        checksum, content = super().load(key) or (None, b"")
        if checksum != hashlib.sha256(content).digest():
            return None
        stored_key, data = pickle.loads(content)
        return data if stored_key == key else None

    def _load_index(self) -> Any:
        with suppress(Exception):  # a damaged index counts as empty, and the next save replaces it
            return dict(super()._load_index())
        return {}


class _ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            if (found := super().load_overload(signature, context)) is not None:
                return found
        _say_once(logging.INFO, "Compiling for this machine: up to a minute, on first use.")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _say_unkept(f"{self.cache_path}: {error.strerror or error}")


class _NoCache(caching.NullCache):  # type: ignore[misc]
    def save_overload(self, signature: Any, compiled: Any) -> None:
        _say_unkept("no folder for it can be written")


def cache_for(function: Callable[..., Any]) -> Any:
    """Give the cache of one function's machine code."""
    try:
        return _ForgivingCache(function)
    except (RuntimeError, OSError):
        return _NoCache()
