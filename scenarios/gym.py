"""Any scenario as a Gymnasium environment, and a trained agent as a policy."""

import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..controllers import Abilities, Situation
from ..controllers.contract import check_level, model_of
from ..controllers.goal import Limits
from ..estimators import Belief, Reports
from ..estimators.reports import ReportsSoFar
from ..inputs.errors import InputError
from ..plant.controls import BARE, AnyLevel
from ..plant.numerics.arrays import Floats
from .execution.packing import pack
from .execution.study import as_scenario
from .loop.answers import is_number
from .loop.closed_loop import Loop, yardstick
from .loop.metrics import objective_so_far, peak_column
from .plugins import DEFAULT_ESTIMATOR
from .policy import Policy
from .results.style import guide
from .scenario import Scenario

try:
    import gymnasium
except ImportError as error:
    raise ImportError('this needs Gymnasium. Install the extra: pip install ".[gym]"') from error

__all__ = ["Agent", "EpidemicEnv", "observe"]

Features = NDArray[np.float32]


def observe(belief: Belief | None, situation: Situation) -> Features:
    """Give what an agent sees: numbers from 0 to 1, from the belief or else the reports.

    The first nine are the share of the days gone; S; prevalence and its 95% quantile over twice
    the cap; 1 + log10(prevalence) / 10; Rt / 5; Rt without measures / 5; the level over the
    highest; and the share of the budget left. Then come, where there are any: each other capped
    output and its 95% quantile over twice its cap; each declared control's level within its bounds;
    and the share that is left of each other total.

    Without a belief, the reports take its place. After the share of the days gone, each stream has
    1 + log10 of its last week's mean count over the population, over 10; and that mean's share of
    its sum with the week before's. The levels, the budget and the totals follow as above.
    """
    limits = situation.goal.limits(model := model_of(belief, situation))
    levels = limits.controls.vector(situation.level)
    within = (levels - limits.lowest) / np.maximum(limits.highest - limits.lowest, 1e-300)
    features = [situation.day / situation.days]
    if belief is None:
        for counts in situation.reports.values():
            features += _of_counts(counts, model.population)
    else:
        features += _of_belief(belief, 2 * limits.caps.get("prevalence", 0.5))
    features += [within.mean(), 1 - situation.spent / limits.budget if limits.budget else 0.0]
    for name in _others(limits.caps, "prevalence") if belief else ():
        features += _of_output(belief, name, 2 * limits.caps[name])
    if limits.controls.declared:
        features += list(within)
    for name in _others(limits.totals, BARE):
        features.append(1 - situation.totals.get(name, 0.0) / (limits.totals[name] or math.inf))
    return np.array(np.clip(np.nan_to_num(features), 0, 1), dtype=np.float32)


def _of_belief(belief: Belief, scale: float) -> list[float]:
    free = belief.model.dynamics.rt(belief.state, belief.parameters, 0, belief.day)[0]
    prevalence = [*_of_output(belief, "prevalence", scale), _on_log_scale(belief["prevalence"])]
    return [belief["susceptible"], *prevalence, belief["Rt"] / 5, free / 5]


def _of_output(belief: Any, name: str, scale: float) -> list[float]:
    return [belief[name] / scale, belief.interval(name)[1] / scale]


def _of_counts(counts: Floats, population: int) -> list[float]:
    weeks = (week[~np.isnan(week)] for week in (counts[-7:], counts[-14:-7]))
    last, before = (week.sum() / max(len(week), 1) for week in weeks)
    return [_on_log_scale(last / population), (last + 0.5) / (last + before + 1)]


def _on_log_scale(share: float) -> float:
    return 1 + math.log10(share + 1e-300) / 10


def _others(limited: dict[str, float], usual: str) -> list[str]:
    return [name for name in limited if name != usual]


def _listed(levels: Sequence[AnyLevel] | None) -> list[AnyLevel] | None:
    """A list, a tuple or an array of levels, as plain Python."""
    if levels is not None and not len(levels):
        raise InputError("needs at least one level.", "levels")
    return None if levels is None else [u if isinstance(u, Mapping) else float(u) for u in levels]


def _level(action: Any, levels: list[AnyLevel] | None, limits: Limits, day: int) -> AnyLevel:
    """An action as levels. One outside the action space is an error, not clipped."""
    values = np.ravel(action).astype(np.float64)
    count = len(limits.controls)
    if levels is not None and len(values) == 1 and values[0] in range(len(levels)):
        chosen = np.maximum(limits.controls.vector(levels[int(values[0])]), limits.lowest)
    elif levels is None and len(values) == count and ((values >= 0) & (values <= 1)).all():
        chosen = limits.lowest + values * (limits.highest - limits.lowest)
    else:
        space = "a number" if count == 1 else f"{count} numbers"
        space = f"{space} from 0 to 1" if levels is None else f"an index under {len(levels)}"
        shown = float(values[0]) if len(values) == 1 else values.tolist()
        raise InputError(f"the action is {shown!r}, but must be {space}.")
    return limits.controls.level(np.minimum(chosen, limits.highest_at(day)))


class Agent:
    """A trained agent as a controller. `act` maps what `observe` gives to an action."""

    def __init__(
        self, act: Callable[[Features], Any], levels: Sequence[AnyLevel] | None = None
    ) -> None:
        self._act = act
        self._levels = _listed(levels)

    @property
    def abilities(self) -> Abilities:
        return Abilities(levels=None if self._levels is None else tuple(self._levels))

    def plan(self, belief: Belief | None, situation: Situation) -> AnyLevel:
        """Give the levels that the agent's action stands for."""
        action = self._act(observe(belief, situation))
        if isinstance(action, tuple) and len(action) == 2 and not is_number(action[1]):
            action = action[0]  # stable-baselines3's `predict` gives its state too
        limits = situation.goal.limits(model_of(belief, situation))
        return _level(action, self._levels, limits, situation.day)


class _Order:
    """The controller of an environment: it orders what it was last told to."""

    def __init__(self, minimise: Mapping[str, float] | None) -> None:
        self.level: AnyLevel = 0.0
        self.abilities = Abilities(weights=minimise)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Order":
        return self  # each run gets a copy of its controller, and this one must be reached

    def plan(self, belief: Belief) -> AnyLevel:
        return self.level


class EpidemicEnv(gymnasium.Env[Features, Any]):
    """A Gymnasium environment in which an episode is one run of a scenario, and a step one
    decision.

    The action has each control's level, from 0 at its lowest to 1 at its highest. With `levels` it
    is an index into them. A control that may not start yet stays at its lowest. The rewards add up
    to minus the cost, or the objective with `minimise`; less `cap_penalty` times each peak's
    relative excess over its cap; less `size_penalty` times the final size's excess over its limit.
    The last step's info holds the run's metrics. `reset(options={"run": 7})` meets the scenario's
    run 7. It can be pickled and copied at any step.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        scenario: Scenario | str | Path,
        *,
        estimator: Any = DEFAULT_ESTIMATOR,
        every: int = 7,
        levels: Sequence[AnyLevel] | None = None,
        cap_penalty: float = 1000.0,
        size_penalty: float = 1000.0,
        minimise: Mapping[str, float] | None = None,
        render_mode: str | None = None,
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise InputError(f'must be None or "rgb_array", not {render_mode!r}.', "render_mode")
        self.render_mode = render_mode
        self._seen: list[tuple[int, float, float]] = []
        """For `render`, at each decision: the day, the true prevalence, and the last mean level."""
        self._given = as_scenario(scenario), estimator, every, minimise and dict(minimise)
        self._levels = _listed(levels)
        self._cap_penalty, self._size_penalty = cap_penalty, size_penalty
        self._episode: tuple[int, list[Any]] | None = None
        """The run, and the actions so far."""
        self._lost = 0.0
        self._set_up()
        for level in self._levels or ():
            check_level(level, self._scenario.model, self._scenario.goal, "levels")
        scenario, reports = self._scenario, ReportsSoFar(self._scenario.knowledge, [])
        situation = Situation(days=scenario.days, goal=scenario.goal, reports=reports)
        features = observe(None if self._on_reports else Belief.certain(scenario.model), situation)
        self.observation_space = gymnasium.spaces.Box(0, 1, features.shape, np.float32)
        self.action_space = (
            gymnasium.spaces.Box(0, 1, (len(self._limits.controls),), np.float32)
            if self._levels is None
            else gymnasium.spaces.Discrete(len(self._levels))
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Features, dict[str, Any]]:
        """Begin a new epidemic."""
        super().reset(seed=seed)
        # Drawn runs lie far beyond any study's, so that training never meets a benchmark's run.
        run = int((options or {}).get("run", self.np_random.integers(2**40, 2**62)))
        return self._observe(self._begin(run)), {"run": run}

    def step(self, action: Any) -> tuple[Features, float, bool, bool, dict[str, Any]]:
        """Order levels until the next decision."""
        loop, scenario = self._loop, self._scenario
        if loop is None or self._episode is None or loop.epidemics.day >= scenario.days:
            raise gymnasium.error.ResetNeeded("Call reset() to begin an episode.")
        self._order.level = _level(action, self._levels, self._limits, loop.epidemics.day)
        self._episode[1].append(np.array(action))
        loop.decide()
        end = min(loop.epidemics.day + scenario.policies["agent"].period, scenario.days)
        loop.advance(end)
        info: dict[str, Any] = {"day": end}
        if done := end == scenario.days:
            metrics = loop.conclude().metrics
            info |= {
                name: float(values[0]) for name, values in metrics.items() if np.isfinite(values[0])
            }
        before = self._lost
        self._lost = self._losses(loop, info, done)
        return self._observe(loop), before - self._lost, done, False, info

    def render(self) -> Any:
        """Draw the episode so far as an array of [row, column, colour], if a mode was given."""
        if self.render_mode is None:
            return None
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        figure = Figure((6, 4), dpi=80, layout="constrained")
        above, below = figure.subplots(2, sharex=True)
        days, prevalence, levels = np.reshape(self._seen, (-1, 3)).T
        above.plot(days, prevalence)
        if cap := self._limits.caps.get("prevalence"):
            guide(above, cap, "cap")
        above.set(ylabel="Prevalence", xlim=(0, self._scenario.days), ylim=(0, None))
        below.step(days, levels, where="pre")
        below.set(xlabel="Time (days)", ylabel="Level", ylim=(-0.05, 1.05))
        pixels: Any = FigureCanvasAgg(figure)
        pixels.draw()
        return np.array(pixels.buffer_rgba())[..., :3]

    def __getstate__(self) -> dict[str, Any]:
        """Without the compiled code. An episode is its run and its actions, and is played again."""
        rebuilt = ("_loop", "_scenario", "_limits", "_order")
        state = {key: value for key, value in vars(self).items() if key not in rebuilt}
        return state | {"_given": pack(self._given)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _given=pickle.loads(state["_given"]))
        self._set_up()
        if self._episode is not None:
            run, actions = self._episode
            self._begin(run)
            for action in actions:
                self.step(action)

    def _set_up(self) -> None:
        scenario, estimator, every, minimise = self._given
        self._order = _Order(minimise or None)
        policy = Policy(self._order, estimator, every=every)
        self._on_reports = isinstance(policy.estimator, Reports)
        self._scenario = scenario.replace(policies={"agent": policy})
        self._limits = self._scenario.goal.limits(self._scenario.model)
        self._loop: Loop | None = None

    def _begin(self, run: int) -> Loop:
        self._episode, self._seen = (run, []), []
        self._lost = 0.0
        self._loop = Loop(self._scenario, "agent", range(run, run + 1), 0, strict=True)
        self._loop.begin()
        return self._loop

    def _losses(self, loop: Loop, metrics: dict[str, Any], done: bool) -> float:
        """The cost and the penalties of the episode so far."""
        epidemics = loop.epidemics
        goal = self._scenario.goal
        objective = yardstick(self._scenario, "agent").objective
        if objective is None:
            cost = loop.policy_runs[0].applied.cost(0, epidemics.day)
        else:
            cost = objective_so_far(objective, epidemics)[0]
        breach = oversize = 0.0
        for name, cap in self._limits.caps.items():
            so_far = epidemics.peak(name)[0]
            breach += max((metrics[peak_column(name)] if done else so_far) / cap - 1, 0.0)
        if done and goal.final_size is not None:
            oversize = metrics["final_size"] - goal.final_size
        elif done and goal.final_size_margin is not None:
            limit = goal.size_limit(Belief.certain(self._scenario.model))  # if there is no excess
            oversize = metrics.get("excess", math.nan) - goal.final_size_margin
            oversize = metrics["final_size"] - limit if math.isnan(oversize) else oversize
        return float(cost + self._cap_penalty * breach + self._size_penalty * max(oversize, 0))

    def _observe(self, loop: Loop) -> Features:
        if self.render_mode:
            epidemics, level = loop.epidemics, self._limits.controls.vector(self._order.level)
            self._seen.append((epidemics.day, epidemics.now("prevalence")[0], level.mean()))
        return observe(
            None if self._on_reports else loop.belief(0), loop.policy_runs[0].situation()
        )
