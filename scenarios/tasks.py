"""One batch as a piece of work that can be sent anywhere."""

import threading
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import cloudpickle
from threadpoolctl import ThreadpoolController

from ..plant import InputError
from .batch import Batch
from .loop import Loop, Orders
from .scenario import Scenario

_ONE_AT_A_TIME = threading.RLock()
"""Solvers are built once for each process, and two threads in one solver would crash it."""


@dataclass(frozen=True)
class Task:
    """Some runs of one policy of one study."""

    study: int
    scenario: Scenario | bytes
    """Packed, when it travels."""
    policy: str
    runs: range
    keep: int
    orders: Orders | None
    """The plan, if the policy is open loop."""

    def __call__(self) -> tuple[int, Batch]:
        # One thread: workers do not crowd each other, and sums are added in the same order.
        with _ONE_AT_A_TIME, thread_pools().limit(limits=1):
            scenario = _unpack(self.scenario) if isinstance(self.scenario, bytes) else self.scenario
            loop = Loop(scenario, self.policy, self.runs, self.keep)
            return self.study, loop.close() if self.orders is None else loop.open(self.orders)


def pack(scenario: Scenario) -> bytes:
    """A scenario with its user's code, ready to be sent to workers."""
    try:
        return bytes(cloudpickle.dumps(scenario))
    except Exception as error:
        raise InputError(
            f"the scenario cannot be sent to workers ({error}). Create such objects inside the "
            "policy, or use one worker."
        ) from error


@lru_cache(maxsize=8)
def _unpack(packed: bytes) -> Scenario:
    scenario: Scenario = cloudpickle.loads(packed)
    return scenario


@cache
def thread_pools() -> Any:
    """The numerical libraries' thread pools. Finding them is slow, so it is done once."""
    return ThreadpoolController()
