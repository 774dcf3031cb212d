"""From a name in a scenario to the thing it names: built in, installed, or in a user's file."""

import hashlib
import importlib
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from .. import controllers, estimators, plant
from ..plant import InputError
from ..plant.errors import suggest
from ..plant.spec import canonical

DEFAULT_ESTIMATOR = "ekf"

_LIBRARIES = (
    "<frozen",
    sysconfig.get_path("stdlib"),
    *(
        str(Path(__file__).parents[1] / part)
        for part in ("plant", "estimators", "controllers", "scenarios", "report", "cli")
    ),
)
_folder: ContextVar[Path] = ContextVar("folder", default=Path())


@contextmanager
def relative_to(folder: Path) -> Iterator[None]:
    """Inside, Python files are found relative to this folder."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


@dataclass(frozen=True)
class Family:
    """One kind of pluggable thing."""

    what: str
    built_in: dict[str, Any]

    def installed(self) -> dict[str, Any]:
        """The entry points that other packages declare, not yet loaded."""
        return {point.name: point for point in entry_points(group=f"epiloop.{self.what}s")}

    def find(self, name: Any) -> Any:
        """The thing that a string names. Anything else is the thing itself."""
        if not isinstance(name, str):
            return name
        if ":" in name:
            return _load(name)
        for known, thing in self.built_in.items():
            if canonical(known) == canonical(name):
                return thing
        installed = self.installed()
        for known, point in installed.items():
            if canonical(known) == canonical(name):
                with _blaming(f"the installed {self.what} '{known}'"):
                    return point.load()
        choices = suggest(name, [*self.built_in, *installed]) if self.built_in or installed else ""
        raise InputError(f"unknown {self.what} '{name}'. {choices} Your own is 'file.py:Name'.")

    def name_of(self, thing: Any) -> Any:
        """The built-in name of a class, or else the class itself."""
        return next((name for name, known in self.built_in.items() if known is thing), thing)


MODELS = Family("model", {"sir": plant.SIR, "seir": plant.SEIR, "seijr": plant.SEIJR})
METRICS = Family("metric", {})
ESTIMATORS = Family(
    "estimator",
    {
        "perfect": estimators.Perfect,
        "clairvoyant": estimators.Clairvoyant,
        "ekf": estimators.EKF,
        "ensemble": estimators.Ensemble,
        "particle": estimators.Particle,
        "mhe": estimators.MHE,
    },
)
CONTROLLERS = Family(
    "controller",
    {
        "none": controllers.NoMeasures,
        "schedule": controllers.FixedSchedule,
        "threshold": controllers.Threshold,
        "lockdown": controllers.Lockdown,
        "quarantine": controllers.Quarantine,
        "epsilon-lockdown": controllers.EpsilonLockdown,
        "goldilocks": controllers.Goldilocks,
        "wait-maintain-suspend": controllers.WaitMaintainSuspend,
        "wait-maintain-relax": controllers.WaitMaintainRelax,
        "wait-maintain-suppress": controllers.WaitMaintainSuppress,
        "optimal": controllers.Optimal,
        "mpc": controllers.MPC,
        "do-mpc": controllers.DoMPC,
    },
)


def reference(thing: Any) -> str:
    """How a scenario file would name a function or class, or the class of an object."""
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    module = sys.modules.get(named.__module__)
    if hasattr(module, "__epiloop_digest__"):
        names = [key for key, value in vars(module).items() if value is thing]
        return f"{getattr(module, '__file__', '')}:{(names or [named.__qualname__])[0]}"
    return f"{named.__module__}:{named.__qualname__}"


def _load(name: str) -> Any:
    place, _, attribute = name.rpartition(":")
    if place.lower().endswith(".py"):
        module = _run_file((_folder.get() / Path(place).expanduser()).resolve())
    else:
        with _blaming(f"the module '{place}' (a file's name must end in .py)"):
            module = importlib.import_module(place)
    if not hasattr(module, attribute):
        own = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        raise InputError(f"{place} defines no '{attribute}'. {suggest(attribute, own)}")
    return getattr(module, attribute)


def _run_file(path: Path) -> ModuleType:
    """Run a user's file once for each content. It and its neighbours go to workers by value."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Paths are relative to the scenario file."
        ) from None
    name = f"_epiloop_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    if name in sys.modules:
        return sys.modules[name]
    module = sys.modules[name] = ModuleType(name)
    module.__file__, before = str(path), set(sys.modules)
    sys.path.append(str(path.parent))
    try:
        with _blaming(str(path)):
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    finally:
        sys.path.remove(str(path.parent))
    digest = hashlib.sha256(source)
    for other in [sys.modules[key] for key in sorted(sys.modules.keys() - before)]:
        file = Path(getattr(other, "__file__", None) or "")
        own = path.parent.joinpath(*other.__name__.split("."))
        if file in (own.with_suffix(".py"), own / "__init__.py"):
            cloudpickle.register_pickle_by_value(other)
            digest.update(file.read_bytes())
    cloudpickle.register_pickle_by_value(module)
    vars(module)["__epiloop_digest__"] = digest.hexdigest()
    return module


@contextmanager
def _blaming(what: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        raise InputError(f"{what} failed to load: {describe(error)}") from error


def is_library(file: str | Path) -> bool:
    """Whether a source file is Python's own, an installed package's, or this one's."""
    return str(file).startswith(_LIBRARIES) or "-packages" in str(file)


def describe(error: BaseException) -> str:
    """An error in one line, with the last place outside this package that it passed through."""
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if not is_library(file := frame.f_code.co_filename):
            return f"{text} ({Path(file).name}, line {line})"
    return text
