"""From a belief to a schedule: the papers' planners, MPC, and the contract for your own."""

from . import theory
from .contract import Abilities, Controller, Plan, Situation
from .goal import Goal, GoalError
from .lockdown import Lockdown
from .objective import Weights
from .optimal.planner import MPC, Optimal
from .optimal.problem import Problem, Solution
from .optimal.robust import DoMPC
from .papers.britton import WaitMaintainRelax, WaitMaintainSuppress
from .papers.feng import Quarantine
from .papers.rovenskaya import EpsilonLockdown
from .papers.sereno import Goldilocks, WaitMaintainSuspend
from .rules import FixedSchedule, NoMeasures, Threshold

__all__ = [
    "MPC",
    "Abilities",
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
    "Problem",
    "Quarantine",
    "Situation",
    "Solution",
    "Threshold",
    "WaitMaintainRelax",
    "WaitMaintainSuppress",
    "WaitMaintainSuspend",
    "Weights",
    "theory",
]
