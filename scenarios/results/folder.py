"""A results folder on disk: whose it is, and writes that either happen whole or not at all."""

import json
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import filelock

from ...inputs.errors import InputError
from ..loop.batch import Batch
from . import provenance
from .formats import FORMAT

MANIFEST = "manifest.json"
_LOCK = ".lock"
_FILES = (
    "runs.csv",
    "schedules.csv",
    "decisions.csv",
    "forecasts.json",
    "notes.csv",
    "summary.csv",
    "trajectories.nc",
    "scenario.toml",
    "report.html",
    "overview.png",
    "scores.json.gz",
    "tuned.toml",
    "frontier.pdf",
)
_FOLDERS = ("batches", "parts")
_held: ContextVar[frozenset[Path]] = ContextVar("held", default=frozenset())


class FolderTakenError(InputError):
    """The folder holds something other than this study."""


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once the block has written it in full."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write(path: Path, content: str | bytes) -> None:
    """Write a file atomically."""
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    """Write the manifest."""
    write(folder / MANIFEST, json.dumps(provenance.stored(manifest, folder), indent=2) + "\n")


def read_manifest(folder: Path, kind: str | None = None) -> dict[str, Any]:
    """The manifest of a finished folder, of the given kind if one is asked for."""
    manifest = _peek(folder)
    if manifest is None:
        raise InputError(f"{folder} is no results folder: it has no readable {MANIFEST}.")
    if manifest["format"] > FORMAT:
        raise InputError(
            f"{folder} has format {manifest['format']}, but this epiloop reads up to "
            f"{FORMAT}. Upgrade it."
        )
    if not manifest.get("complete"):
        raise InputError(f"{folder} holds an unfinished study. Run the same command to finish it.")
    if kind not in (None, manifest.get("kind")):
        raise InputError(f"{folder} holds a {manifest.get('kind')}, not a {kind}.")
    return provenance.restored(manifest, folder)


@contextmanager
def claimed(folder: Path, manifest: dict[str, Any], overwrite: bool) -> Iterator[bool]:
    """Make a folder this study's for the block. Gives whether it holds the finished study."""
    with _locked(folder):
        yield _claim(folder, manifest, overwrite)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Make a folder, and keep other writers out of it. The system lets go if the process dies."""
    if any(place.exists() and not place.is_dir() for place in (folder, *folder.parents)):
        raise InputError(f"{folder} cannot be a folder, because a file is in the way.")
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        if folder.resolve() not in _held.get():
            try:
                stack.enter_context(_system_lock(folder / _LOCK))
            except (BlockingIOError, filelock.Timeout):
                raise FolderTakenError(
                    f"{folder} is in use by a study that is still running. Stop that one, or "
                    "choose another folder."
                ) from None
            except OSError:
                # A disk without locks, or one that can only be read. Each batch bears its study's
                # name, so none are mixed.
                pass
            stack.callback(_held.reset, _held.set(_held.get() | {folder.resolve()}))
        yield


@contextmanager
def _system_lock(path: Path) -> Iterator[None]:
    """Hold a lock of the operating system. A mere marker file would outlive a killed study."""
    if sys.platform == "win32":
        with filelock.FileLock(path, blocking=False):
            yield
        return
    import fcntl

    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if not isinstance(error, BlockingIOError):
                path.unlink(missing_ok=True)
            raise
        if not (path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno()))):
            raise BlockingIOError  # its last holder removed it just now, and another may follow
        try:
            yield
        finally:
            path.unlink(missing_ok=True)


def _claim(folder: Path, manifest: dict[str, Any], overwrite: bool) -> bool:
    found = _peek(folder) or {}
    # An overwrite that was itself interrupted goes on, so that the same command always resumes.
    if found.get("study") == manifest["study"] and (not overwrite or found.get("overwriting")):
        return bool(found.get("complete"))
    present = [name for name in (MANIFEST, *_FILES, *_FOLDERS) if (folder / name).exists()]
    if present and not overwrite:
        holds = "a different study" if found else f"a {present[0]} of its own"
        raise FolderTakenError(
            f"{folder} holds {holds}. Choose another folder, or pass --overwrite."
        )
    if not found and set(present) & set(_FOLDERS):
        raise FolderTakenError(
            f"{folder} holds folders that epiloop did not write. Choose another."
        )
    if found:  # until the old files are gone, the folder must pass for neither study
        write_manifest(folder, {"format": FORMAT, "complete": False})
    for name in present:
        if name in _FOLDERS:
            shutil.rmtree(folder / name)
        elif name != MANIFEST:
            (folder / name).unlink()
    write_manifest(folder, manifest | {"complete": False, "overwriting": overwrite})
    return False


def store_batch(folder: Path, study: str, batch: Batch) -> None:
    """Keep a finished batch until the study is whole."""
    (folder / "batches").mkdir(exist_ok=True)
    name = f"{study[:16]}-{batch.policy}-{batch.first}-{batch.stop}.npz"
    write(folder / "batches" / name, batch.to_bytes())


def stored_batches(folder: Path, study: str) -> Iterator[Batch]:
    """The batches of an earlier attempt. One that cannot be read is simply run again."""
    for path in sorted(folder.glob(f"batches/{study[:16]}-*.npz")):
        try:
            yield Batch.read(path)
        except Exception:
            continue


def tidy(folder: Path) -> None:
    """Remove what only an unfinished study needs."""
    shutil.rmtree(folder / "batches", ignore_errors=True)
    for scratch in folder.glob(".*.part"):
        scratch.unlink(missing_ok=True)


def _peek(folder: Path) -> dict[str, Any] | None:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    return (
        manifest if isinstance(manifest, dict) and isinstance(manifest.get("format"), int) else None
    )
