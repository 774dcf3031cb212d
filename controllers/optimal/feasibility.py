"""What to tell the user about an optimised plan: met, relaxed, or refused with the nearest goal.

"No plan can" is said only with a proof that holds for the model. Otherwise none was found.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from ...plant import sir
from ...plant.controls import BARE
from ..compliance import EXACT, FEEDBACK
from ..contract import Status
from ..goal import GoalError, cap_key
from ..objective import Objective
from ..papers.outbreak import Outbreak, follows_sir
from ..priorities import AFTER_RELEASE, CAP, END_CAP, FINAL_SIZE, TOTALS, Limit
from .formulation import Candidate, Formulation, meets

Solve = Callable[[Formulation], Candidate | None]

_AFTER_RELEASE = "To judge only up to the last day, set after_release = false under [goal]."
_TOO_MANY = "The final size could not be met, so measures lasted only while they still lowered it."
_NOT_CHASED = (
    "Measures did not restart for a miss of the final size that is within its uncertainty."
)
_NOT_CONVERGED = "The solver stopped before it converged, so a better plan may exist."
_FEW_SWITCHES = "`max_switches` limited the plans that were open to it."
_ROOM, _ROOM_IN_SIZE = 1e-3, 1e-4
"""Added to the nearest limit that is offered, so that a new solve can meet it: relative, and for a
final size as a share of the population."""


def judge(problem: Formulation, plan: Candidate, margin: float = 0.0) -> tuple[Status, str]:
    """Give a plan's status and note, which come from replaying it and not from the solver.

    Under feedback, caps that were lowered by a `margin` are there to be passed now and then.
    """
    slack = FEEDBACK._replace(cap=(1 + FEEDBACK.cap) / (1 - margin) - 1)
    misses, size, notes = plan.misses(slack if problem.feedback else EXACT), problem.size, []
    if not misses and plan.converged and problem.feedback:
        return "ok", ""

    def named(*kinds: str) -> str:
        return " and ".join(limit.name for limit in misses if limit.kind in kinds)

    ends_at = max((at for limit, at in misses.items() if limit.kind == FINAL_SIZE), default=0.0)
    if problem.moves.coarse_from < problem.end and not problem.reopened:
        ends_at *= ends_at >= (size.limit or 0.0) + size.deviation  # finer steps may yet meet it
    alone = problem.caps.keys() == {"prevalence"}
    cap = "The cap" if alone else f"The cap on {named(CAP) or named(AFTER_RELEASE)}"
    if named(CAP):
        notes.append(f"{cap} could not be kept, so the plan kept the breach as small as it could.")
    elif named(AFTER_RELEASE):
        notes.append(f"{cap} holds up to the last day, but the wave after release would break it.")
        notes.append(_AFTER_RELEASE)
    elif ends_at > (size.tolerated if problem.reopened else 0.0):
        notes.append(_TOO_MANY)
    for what, kinds in (("end cap on", [END_CAP]), ("total of", TOTALS)):
        notes += [f"The {what} {named(*kinds)} could not be kept."] if named(*kinds) else []
    if notes and problem.moves.switches < math.inf:
        notes.append(_FEW_SWITCHES)
    if not plan.converged:
        return "failed", " ".join([_NOT_CONVERGED, *notes])
    if notes:
        return "relaxed", " ".join(notes)
    return "ok", _NOT_CHASED if ends_at else "" if problem.feedback else _gap(problem, plan)


def refusal(problem: Formulation, solve: Solve) -> GoalError:
    """Say which limits conflict, and give the nearest goals that a plan does meet."""
    for name, now in problem.capped_now.items():
        if not EXACT.keeps_cap(now, cap := problem.caps[name]):
            return GoalError(
                f"{name} is at {now:.4g} on day {problem.start:g}, so its cap of {cap:g} is broken "
                f"before any plan can act. The lowest {cap_key(name)} to try is "
                f"{_up(now * (1 + _ROOM))}. Under feedback, the breach is brought down.",
                "controller",
            )
    plain = replace(problem, objective=Objective.of("cost", problem.model), smooth=0.0)
    conflict = [limit for limit in problem.table if limit.kind != AFTER_RELEASE]
    for limit in conflict[::-1]:  # down to a set of which no limit can be left out
        others = [each for each in conflict if each != limit]
        conflict = others if others and not meets(solve(plain.keeping(others))) else conflict
    aims = [each for each in conflict if each.name != BARE or each.kind not in TOTALS] or conflict
    terms = [f"by day {problem.end:g}", f"at levels up to {problem.limits.highest.max():g}"]
    if aims != conflict:
        terms.append(f"on a budget of {problem.budget:g}")
    if problem.moves.dwell:
        terms.append(f"with a `dwell` of {problem.moves.dwell:g} days")
    if problem.moves.switches < math.inf:
        terms.append(f"in {problem.moves.switches:g} switches (`max_switches`)")
    proven = is_proven(problem.keeping(conflict))
    opening = "no plan can" if proven else "no plan was found to"
    sentences = [f"{opening} {' and '.join(map(_in_words, aims))}, {', '.join(terms)}."]
    if len(aims) > 1:
        sentences.append("These limits conflict: without any one of them, a plan meets the others.")
    sentences += filter(None, (_nearest(plain, limit, solve, proven) for limit in conflict))
    late = problem.released and (problem.caps or problem.size.limit is not None)
    if late and meets(solve(replace(plain, released=False, size_at_end=True))):
        sentences.append(f"It fails only because of the wave after release. {_AFTER_RELEASE}")
    return GoalError(" ".join(sentences), "controller")


def is_proven(problem: Formulation) -> bool:
    """Say whether a theorem that holds for this model puts the goal out of reach."""
    size, cap = problem.size.limit, problem.caps.get("prevalence")
    if size is not None and problem.least_size and size < problem.size.floor:
        return True  # an epidemic with one route of infection ends only past the herd threshold
    if not (problem.released and (now := _outbreak(problem))):
        return False
    # In SIR a level never raises the peak to come, and lowers V no faster than `cost_bound` says.
    if cap is not None and not EXACT.keeps_cap(now.peak(now.lowest_r), cap):
        return True
    affordable = min(problem.budget, now.max_level * (problem.end - problem.start)) * now.adherence
    return not problem.size_at_end and _bound(problem, now) > affordable


def _nearest(problem: Formulation, limit: Limit, solve: Solve, proven: bool) -> str:
    """Find the tightest value of one limit for which a plan meets all the others."""
    if limit.kind == END_CAP:
        return "Or raise `end_caps`."
    objective = Objective(peak=limit.name) if limit.kind == CAP else Objective(final_size=True)
    objective = Objective({limit.name: 1.0}) if limit.kind in TOTALS else objective
    others = [each for each in problem.table if each != limit]
    best = solve(eased := problem.keeping(others, objective=objective))
    if limit.kind not in TOTALS and not meets(best):  # other limits are out of reach as well
        best = solve(eased := eased.keeping([each for each in others if each.kind in TOTALS]))
    if best is None or not meets(best):
        return ""
    value, can = eased.value(best), "can be" if proven else "was"
    if limit.kind == CAP:
        return f"The lowest {cap_key(limit.name)} that {can} kept is {_up(value * (1 + _ROOM))}."
    if limit.kind in TOTALS:
        key = "goal.budget" if limit.name == BARE else f"goal.totals.{limit.name}"
        return f"Or raise {key} to {_up(value * (1 + _ROOM))}."
    above = value + _ROOM_IN_SIZE - problem.size.floor
    margin = f" (a final_size_margin of {_up(above)})" if above > 0 else ""
    return f"The least goal.final_size that {can} met is {_up(value + _ROOM_IN_SIZE)}{margin}."


def _in_words(limit: Limit) -> str:
    if limit.kind in TOTALS:
        return f"keep the total of {limit.name} under {limit.value and limit.unit:g}"
    if limit.kind == FINAL_SIZE:
        return f"end at a final size of {limit.value:.4g}"
    return f"{'keep' if limit.kind == CAP else 'end with'} {limit.name} under {limit.value:g}"


def _outbreak(problem: Formulation) -> Outbreak | None:
    if len(problem.limits.controls) > 1 or not follows_sir(problem.model, 0):
        return None
    given = problem.model, problem.state, problem.parameters, problem.start
    return Outbreak.at(*given, float(problem.limits.highest[0]))


def _bound(problem: Formulation, now: Outbreak) -> float:
    cap = problem.caps.get("prevalence")
    return sir.cost_bound(now.r0, now.gamma, now.s, now.i, size=problem.size.limit, cap=cap)


def _gap(problem: Formulation, plan: Candidate) -> str:
    now = _outbreak(problem) if problem.released and not problem.size_at_end else None
    if now is None or not 0 < (bound := _bound(problem, now)) < math.inf:
        return ""
    cost = problem.limits.controls.from_arrays(plan.orders).cost(problem.start)
    return (
        f"The plan costs {cost:.4g} level-days: a gap of {cost / bound - 1:.1%} "
        f"to the lower bound for its goal, {bound:.4g}."
    )


def _up(value: float) -> str:
    """Round upward to four digits, so that the printed goal can still be met."""
    unit = 10 ** (math.floor(math.log10(max(value, 1e-300))) - 3)
    return f"{math.ceil(value / unit) * unit:.4g}"
