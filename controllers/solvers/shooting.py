"""Multiple shooting, laid out stage by stage as Fatrop wants it."""

from collections.abc import Iterator
from functools import lru_cache

import casadi as ca
import numpy as np

from ...plant.arrays import Floats, Symbol
from .nlp import Solver
from .transcription import UNBOUNDED, Form, Settings, Task


def attempts(task: Task, soft: bool) -> Iterator[tuple[Floats, bool]]:
    """Solutions, and whether the cap was soft, from ever more forgiving methods."""
    methods = [("fatrop", True), ("ipopt", True)]
    if not soft and task.form.minimise != "peak" and not (task.form.capped and task.form.budgeted):
        methods.insert(0, ("fatrop", False))
    for method, soft in methods:
        soft = soft and (task.form.capped or task.form.minimise == "peak")
        levels = _program(task.form, soft, method).solve(task)
        if levels is not None:
            yield levels, soft


class _Program:
    """Variables: each stage's [logs, breach, spent, level], then the last state and one slack.

    The breach is the logarithm by which prevalence may pass its bounds, the same in every stage.
    """

    def __init__(self, form: Form, soft: bool, method: str) -> None:
        self._form, self._soft, stages = form, soft, form.stages
        self._bounded = form.capped or form.minimise == "peak"
        self._width = width = stages.size + soft + form.budgeted
        p, days = form.equations.p, ca.SX.sym("days", form.length)
        settings = Settings(*ca.vertsplit(ca.SX.sym("setting", len(Settings._fields))))
        states = [ca.SX.sym(f"x{k}", width) for k in range(form.length + 1)]
        levels, slack = ca.SX.sym("u", form.length), ca.SX.sym("slack")

        variables, rows, equality, objective = [], [], [], ca.SX(0)

        def require(values: Symbol, equal: bool) -> None:
            rows.append(values)
            equality.extend([equal] * values.numel())

        for k, x in enumerate(states[:-1]):
            z, breach = x[: stages.size], x[stages.size] if soft else 0
            after, infected_days, heights = stages.stage(z, p, levels[k], days[k])
            carried = [breach] * soft + [x[-1] + days[k] * levels[k]] * form.budgeted
            variables += [x, levels[k]]
            require(states[k + 1] - ca.vertcat(after, *carried), True)
            if k == 0:
                require(ca.vertcat(z, *[x[-1]] * form.budgeted), True)
            if self._bounded:
                require(heights - breach, False)
            objective += settings.running(
                levels[k], days[k], infected_days if form.minimise == "weighted" else 0
            )

        # A last stage of no length carries the slack, since Fatrop's final one can have no input.
        x, rest = states[-1], ca.SX.sym("rest")
        breach = x[stages.size] if soft else 0
        closing, miss, wave = settings.closing(form, x[: stages.size], p)
        require(rest - slack, True)
        require(
            ca.vertcat(miss - slack, wave - breach if self._bounded else 0 * slack - slack), False
        )
        objective += closing + settings.size_price * slack
        objective += (settings.aim if form.minimise == "peak" else settings.cap_price) * breach
        problem = {
            "x": ca.vertcat(*variables, x, slack, rest),
            "p": ca.vertcat(p, days, *settings),
            "f": objective,
            "g": ca.vertcat(*rows),
        }
        self._solver = Solver(method, problem, equality, form.exact)
        self._equality = np.array(equality)

        z0, path = ca.SX.sym("z0", stages.size), []
        z = z0
        for k in range(form.length):
            path.append(z)
            z = stages.stage(z, p, levels[k], days[k])[0]
        outputs = [ca.vertcat(*path, z, settings.closing(form, z, p)[1])]
        self._roll = ca.Function("roll", [ca.vertcat(z0, levels, problem["p"])], outputs)

    def solve(self, task: Task) -> Floats | None:
        form, size, width = self._form, self._form.stages.size, self._width
        start = form.stages.logs(task.state)
        parameters = np.concatenate([task.parameters, task.days, task.settings])
        rolled = self._roll(np.concatenate([start, task.guess, parameters])).full().ravel()

        # One row for each stage; the last row's input is the slack.
        guess = np.zeros((form.length + 1, width + 1))
        low, high = np.full_like(guess, -np.inf), np.full_like(guess, np.inf)
        guess[:, :size] = rolled[:-1].reshape(-1, size)
        guess[:-1, -1], low[:-1, -1], high[:-1, -1] = task.guess, task.lowest, task.highest
        guess[-1, -1], low[-1, -1] = max(rolled[-1], 0.0), 0.0
        if self._soft:
            low[0, size] = -UNBOUNDED if form.minimise == "peak" else 0.0
        if form.budgeted:
            guess[1:, width - 1] = np.cumsum(task.days * task.guess)
            high[-1, width - 1] = task.budget

        upper = np.zeros(len(self._equality))
        upper[width : width + size] = start
        last = [0.0, (task.last_ceiling if form.released else UNBOUNDED) if self._bounded else 1.0]
        upper[~self._equality] = np.append(task.ceilings if self._bounded else [], last)
        lower = np.where(self._equality, upper, -np.inf)
        solution = self._solver.solve(
            np.append(guess, guess[-1, -1]),
            parameters,
            np.append(low, -np.inf),
            np.append(high, np.inf),
            lower,
            upper,
        )
        return None if solution is None else solution[:-1].reshape(guess.shape)[:-1, -1]


_program = lru_cache(maxsize=64)(_Program)
