"""From a belief to a schedule: the papers' planners, MPC, and the contract for your own."""

from . import theory
from .contract import Abilities, Controller, Plan, Situation
from .goal import Goal, GoalError
from .lockdown import Lockdown
from .objective import Weights
from .optimal.planner import MPC, Optimal
from .optimal.problem import Problem, Solution
from .optimal.robust import DoMPC
from .papers.angulo import LeastTime
from .papers.britton import WaitMaintainRelax, WaitMaintainSuppress
from .papers.feng import Quarantine
from .papers.rovenskaya import EpsilonLockdown
from .papers.sereno import Goldilocks, WaitMaintainSuspend
from .rules.barrier import Barrier
from .rules.basic import FixedSchedule, NoMeasures, Threshold
from .rules.counts import fullness
from .rules.periodic import Periodic
from .rules.pid import PID
from .rules.renewal import RenewalMPC
from .rules.strength import towards
from .rules.tiers import Tiers

__all__ = [
    "MPC",
    "PID",
    "Abilities",
    "Barrier",
    "Controller",
    "DoMPC",
    "EpsilonLockdown",
    "FixedSchedule",
    "Goal",
    "GoalError",
    "Goldilocks",
    "LeastTime",
    "Lockdown",
    "NoMeasures",
    "Optimal",
    "Periodic",
    "Plan",
    "Problem",
    "Quarantine",
    "RenewalMPC",
    "Situation",
    "Solution",
    "Threshold",
    "Tiers",
    "WaitMaintainRelax",
    "WaitMaintainSuppress",
    "WaitMaintainSuspend",
    "Weights",
    "fullness",
    "theory",
    "towards",
]
