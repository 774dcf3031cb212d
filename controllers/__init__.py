"""From a belief to a schedule: the papers' planners, MPC, and the contract for your own."""

from . import theory
from .base import Controller, Plan, Situation
from .epsilon import EpsilonLockdown
from .flatten import WaitMaintainRelax, WaitMaintainSuppress
from .goal import Goal, GoalError
from .landing import Goldilocks, WaitMaintainSuspend
from .lockdown import Lockdown
from .optimal import MPC, Optimal
from .quarantine import Quarantine
from .robust import DoMPC
from .rules import FixedSchedule, NoMeasures, Threshold
from .solvers.problem import Weights

__all__ = [
    "MPC",
    "Controller",
    "DoMPC",
    "EpsilonLockdown",
    "FixedSchedule",
    "Goal",
    "GoalError",
    "Goldilocks",
    "Lockdown",
    "NoMeasures",
    "Optimal",
    "Plan",
    "Quarantine",
    "Situation",
    "Threshold",
    "WaitMaintainRelax",
    "WaitMaintainSuppress",
    "WaitMaintainSuspend",
    "Weights",
    "theory",
]
