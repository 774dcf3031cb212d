"""From a name in a scenario to the thing it names: built in, installed, or in a user's file."""

import importlib
import sys
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from .. import controllers, estimators, plant
from ..inputs.errors import InputError, suggest
from ..inputs.paths import home
from ..inputs.spec import canonical
from ..plant.simulators.network import Network
from ..plant.simulators.starsim import Covasim, Starsim
from .own_code import blaming, digest, run_file
from .replayed import HISTORY, History

DEFAULT_ESTIMATOR = "ekf"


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
                with blaming(f"the installed {self.what} '{known}'"):
                    return point.load()
        choices = suggest(name, [*self.built_in, *installed]) if self.built_in or installed else ""
        raise InputError(f"unknown {self.what} '{name}'. {choices} Your own is 'file.py:Name'.")

    def name_of(self, thing: Any) -> Any:
        """The built-in name of a class, or else the class itself."""
        return next((name for name, known in self.built_in.items() if known is thing), thing)


MODELS = Family(
    "model",
    {
        "sir": plant.SIR,
        "seir": plant.SEIR,
        "seijr": plant.SEIJR,
        "hospital": plant.Hospital,
        "rollout": plant.Rollout,
    },
)
SIMULATORS = Family("simulator", {"network": Network, "covasim": Covasim, "starsim": Starsim})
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
        "reports": estimators.Reports,
    },
)
CONTROLLERS = Family(
    "controller",
    {
        "none": controllers.NoMeasures,
        "schedule": controllers.FixedSchedule,
        "threshold": controllers.Threshold,
        "pid": controllers.PID,
        "tiers": controllers.Tiers,
        "periodic": controllers.Periodic,
        "barrier": controllers.Barrier,
        "least-time": controllers.LeastTime,
        "renewal-mpc": controllers.RenewalMPC,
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
        HISTORY: History,
    },
)


def reference(thing: Any) -> str:
    """How a scenario file would name a function or class, or the class of an object."""
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    module = sys.modules.get(named.__module__)
    if digest(module):
        names = [key for key, value in vars(module).items() if value is thing]
        return f"{getattr(module, '__file__', '')}:{(names or [named.__qualname__])[0]}"
    return f"{named.__module__}:{named.__qualname__}"


def _load(name: str) -> Any:
    place, _, attribute = name.rpartition(":")
    if place.lower().endswith(".py"):
        module = run_file((home() / Path(place).expanduser()).resolve())
    else:
        with blaming(f"the module '{place}' (a file's name must end in .py)"):
            module = importlib.import_module(place)
    if place == "__main__" and not hasattr(module, attribute):
        raise InputError(
            f"'{attribute}' was defined in a script or notebook. Use it from there: in Python, "
            "`replay` shows one run."
        )
    if not hasattr(module, attribute):
        own = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        raise InputError(f"{place} defines no '{attribute}'. {suggest(attribute, own)}")
    return getattr(module, attribute)
