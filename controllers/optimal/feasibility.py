"""What to tell the user about an optimised plan: met, relaxed, or refused with the nearest goal.

"No plan can" is said only with a proof that holds for the model. Otherwise none was found.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from ...plant import sir
from ...plant.controls import BARE
from ..compliance import EXACT, FEEDBACK, Slack
from ..contract import Status
from ..goal import GoalError
from ..objective import Objective
from ..papers.outbreak import Outbreak, follows_sir
from .problem import FINAL_SIZE, Problem, Solution

Solve = Callable[[Problem], Solution | None]

_AFTER_RELEASE = "To judge only up to the last day, set after_release = false under [goal]."
_TOO_MANY = "The final size could not be met, so measures lasted only while they still lowered it."
_NOT_CHASED = (
    "Measures did not restart for a miss of the final size that is within its uncertainty."
)
_NOT_CONVERGED = "The solver stopped before it converged, so a better plan may exist."
_FEW_SWITCHES = "`max_switches` limited the plans that were open to it."
_ROOM = 1e-3
"""Relative: added to the nearest limit that is offered, so that a new solve can meet it."""
_ROOM_IN_SIZE = 1e-4
"""The same for a final size, as a share of the population."""


def judge(problem: Problem, solution: Solution) -> tuple[Status, str]:
    """Give a solution's status and note, which come from replaying it and not from the solver."""
    misses = problem.misses(solution.outcome, _slack(problem))
    if (
        misses.final_size
        and not problem.reopened
        and problem.may_yet_meet(*misses.final_size.values())
    ):
        misses.final_size.clear()
    notes = []
    if broken := list(misses.caps) or _broken_already(problem):
        notes.append(
            f"{_the_cap(problem, broken)} could not be kept, "
            "so the plan kept the breach as small as it could."
        )
    elif misses.caps_after:
        notes.append(
            f"{_the_cap(problem, list(misses.caps_after))} holds up to the last day, but the wave "
            f"after release would break it. {_AFTER_RELEASE}"
        )
    elif misses.final_size and misses.final_size[FINAL_SIZE] > problem.tolerated_size:
        notes.append(_TOO_MANY)
    if totals := [*misses.rules, *misses.totals]:
        notes.append(f"The total of {' and '.join(totals)} could not be kept.")
    if notes and problem.moves.switches < math.inf:
        notes.append(_FEW_SWITCHES)
    if not solution.converged:
        return "failed", " ".join([_NOT_CONVERGED, *notes])
    if notes:
        return "relaxed", " ".join(notes)
    if misses.final_size:
        return "ok", _NOT_CHASED
    return "ok", "" if problem.feedback else _gap(problem, solution)


def refusal(problem: Problem, solve: Solve) -> GoalError:
    """Which limits conflict, and the nearest goals that a plan does meet."""
    for name in _broken_already(problem):
        now = problem.capped_now[name]
        return GoalError(
            f"{name} is at {now:.4g} on day {problem.start:g}, so its cap of "
            f"{problem.caps[name]:g} is broken before any plan can act. The lowest {_key(name)} "
            f"to try is {_up(now * (1 + _ROOM))}. Under feedback, the breach is brought down.",
            "controller",
        )
    plain = replace(problem, objective=Objective.of("cost", problem.model))
    conflict = _conflict(plain, solve)
    limits = [f"by day {problem.end:g}", f"at levels up to {problem.limits.highest.max():g}"]
    if f"total {BARE}" in conflict and len(conflict) > 1:
        limits.append(f"on a budget of {problem.budget:g}")
    if problem.moves.dwell:
        limits.append(f"with a `dwell` of {problem.moves.dwell:g} days")
    if problem.moves.switches < math.inf:
        limits.append(f"in {problem.moves.switches:g} switches (`max_switches`)")
    aims = [
        _in_words(problem, limit)
        for limit in conflict
        if limit != f"total {BARE}" or len(conflict) == 1
    ]
    proven = is_proven(problem.without(set(_limits(problem)) - set(conflict)))
    opening = "no plan can" if proven else "no plan was found to"
    together = ""
    if len(aims) > 1:
        together = " These limits conflict: without any one of them, a plan meets the others."
    advice = [text for limit in conflict if (text := _nearest(plain, limit, solve, proven))]
    sentences = [f"{opening} {' and '.join(aims)}, {', '.join(limits)}.{together}", *advice]
    if problem.released and (problem.caps or problem.size_limit is not None):
        shorter = replace(plain, released=False, size_at_end=True)
        if shorter.meets(solve(shorter)):
            sentences.append(f"It fails only because of the wave after release. {_AFTER_RELEASE}")
    return GoalError(" ".join(sentences), "controller")


def is_proven(problem: Problem) -> bool:
    """Whether a theorem that holds for this model puts the goal out of reach."""
    size = problem.size_limit
    cap = problem.caps.get("prevalence")
    if size is not None and problem.least_size and size < problem.size_floor:
        return True  # an epidemic with one route of infection ends only past the herd threshold
    now = _outbreak(problem)
    if now is None:
        return False
    # In SIR a level never raises the peak to come, and lowers V no faster than `cost_bound` says.
    if cap is not None and problem.released and not EXACT.keeps_cap(now.peak(now.lowest_r), cap):
        return True
    affordable = min(problem.budget, now.max_level * (problem.end - problem.start)) * now.adherence
    return problem.released and not problem.size_at_end and _bound(problem, now) > affordable


def _slack(problem: Problem) -> Slack:
    return FEEDBACK if problem.feedback else EXACT


def _limits(problem: Problem) -> list[str]:
    names = [
        *(f"cap {name}" for name in problem.caps),
        *(f"total {name}" for name in problem.totals),
    ]
    return names if problem.size_limit is None else [*names, FINAL_SIZE]


def _conflict(problem: Problem, solve: Solve) -> list[str]:
    """A set of limits that no plan was found for, none of which can be left out."""
    dropped: set[str] = set()
    for limit in reversed(_limits(problem)):
        if len(dropped) < len(_limits(problem)) - 1:
            smaller = problem.without(dropped | {limit})
            if not smaller.meets(solve(smaller)):
                dropped.add(limit)
    return [limit for limit in _limits(problem) if limit not in dropped]


def _nearest(problem: Problem, limit: str, solve: Solve, proven: bool) -> str:
    """The tightest value of one limit for which a plan meets all the others."""
    kind, _, name = limit.partition(" ")
    objective = {"cap": Objective(peak=name), "total": Objective({name: 1.0})}.get(
        kind, Objective(final_size=True)
    )
    eased = problem.without({limit}, objective=objective)
    best = solve(eased)
    if kind != "total" and not eased.meets(best):  # other limits are out of reach as well
        eased = eased.without({each for each in _limits(eased) if not each.startswith("total")})
        best = solve(eased)
    if best is None or not eased.meets(best):
        return ""
    value = eased.value(best.outcome)
    can = "can be" if proven else "was"
    if kind == "cap":
        return f"The lowest {_key(name)} that {can} kept is {_up(value * (1 + _ROOM))}."
    if kind == "total":
        key = "goal.budget" if name == BARE else f"goal.totals.{name}"
        return f"Or raise {key} to {_up(value * (1 + _ROOM))}."
    size = value + _ROOM_IN_SIZE
    margin = (
        f" (a final_size_margin of {_up(size - problem.size_floor)})"
        if size > problem.size_floor
        else ""
    )
    return f"The least goal.final_size that {can} met is {_up(size)}{margin}."


def _in_words(problem: Problem, limit: str) -> str:
    kind, _, name = limit.partition(" ")
    if kind == "cap":
        return f"keep {name} under {problem.caps[name]:g}"
    if kind == "total":
        return f"keep the total of {name} under {problem.limits.totals[name]:g}"
    return f"end at a final size of {problem.size_limit:.4g}"


def _key(output: str) -> str:
    return "goal.peak" if output == "prevalence" else f"goal.caps.{output}"


def _the_cap(problem: Problem, names: list[str]) -> str:
    return (
        "The cap" if problem.caps.keys() == {"prevalence"} else f"The cap on {' and '.join(names)}"
    )


def _broken_already(problem: Problem) -> list[str]:
    slack = _slack(problem)
    return [
        name
        for name, now in problem.capped_now.items()
        if not slack.keeps_cap(now, problem.caps[name])
    ]


def _outbreak(problem: Problem) -> Outbreak | None:
    if len(problem.controls) > 1 or not follows_sir(problem.model, 0):
        return None
    return Outbreak.at(
        problem.model,
        problem.state,
        problem.parameters,
        problem.start,
        float(problem.limits.highest[0]),
    )


def _bound(problem: Problem, now: Outbreak) -> float:
    cap = problem.caps.get("prevalence")
    return sir.cost_bound(now.r0, now.gamma, now.s, now.i, size=problem.size_limit, cap=cap)


def _gap(problem: Problem, solution: Solution) -> str:
    now = _outbreak(problem)
    if now is None or problem.size_at_end or not problem.released:
        return ""
    bound = _bound(problem, now)
    cost = problem.controls.from_arrays(solution.orders).cost(problem.start)
    if not 0 < bound < math.inf:
        return ""
    return (
        f"The plan costs {cost:.4g} level-days: a gap of {cost / bound - 1:.1%} "
        f"to the lower bound for its goal, {bound:.4g}."
    )


def _up(value: float) -> str:
    """Rounded upward to four digits, so that the printed goal can still be met."""
    unit = 10 ** (math.floor(math.log10(max(value, 1e-300))) - 3)
    return f"{math.ceil(value / unit) * unit:.4g}"
