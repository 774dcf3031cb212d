"""One run of a simulator: building it, stepping it, and checking what it gives."""

import inspect
import math
import random
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...inputs.errors import InputError, suggest
from ...inputs.signatures import signature_of
from ...inputs.spec import canonical, rekey
from ..controls import AnyLevel
from ..models.model import Model, for_each_model
from ..numerics.demographic import OUTSIDE
from ..reporting import CASES

HANDED = ("model", "days")
"""A simulator that has a parameter of such a name, with no default, gets the scenario's."""
_ROUNDING = 1e-12
"""A share may be this far outside 0 to 1, as an integrator leaves it."""
_SHARES = ("prevalence", "incidence", "infected", "susceptible")


class SimulatorError(InputError):
    """A simulator gave an answer that cannot be used."""


def parameters_of(kind: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """Give the parameters of a simulator's constructor, of which the first is the seed."""
    return signature_of(kind).parameters


def handed_to(kind: Callable[..., Any], options: Collection[str] = ()) -> list[str]:
    """Name those of `HANDED` that a constructor asks for."""
    required = [name for name, own in parameters_of(kind).items() if own.default is own.empty]
    return [name for name in HANDED if name in required and name not in options]


def checked_options(kind: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Give some options under a constructor's own spellings, or refuse them."""
    parameters, options = list(parameters_of(kind).values()), dict(given)
    if not any(each.kind is each.VAR_KEYWORD for each in parameters):
        options = rekey(options, [each.name for each in parameters if each.name != "seed"])
    try:
        _call(signature_of(kind).bind, kind, 0, dict.fromkeys(handed_to(kind)) | options)
    except TypeError as error:
        raise InputError(
            f"cannot be built: {error}. A simulator takes `seed`, and then its options.", "kind"
        ) from None
    return options


def _call(function: Callable[..., Any], kind: Any, seed: int, options: dict[str, Any]) -> Any:
    """The seed goes by its name where it has that name, and else comes first."""
    own = parameters_of(kind).get("seed")
    if own and own.kind is not own.POSITIONAL_ONLY:
        return function(seed=seed, **options)
    return function(seed, **options)


class SteppedRun:
    """A simulator in one run. NumPy's and Python's global random numbers are its own while it runs.

    Args:
        needed: The outputs that it must give.
    """

    def __init__(
        self,
        build: tuple[Callable[..., Any], dict[str, Any]],
        seed: int,
        model: Model,
        needed: Collection[str],
    ) -> None:
        (kind, options), self._model, self._needed = build, model, needed
        self._name = getattr(kind, "__name__", "the simulator")
        self._random: Any = np.random.RandomState(seed).get_state(), random.Random(seed).getstate()
        self._spellings: dict[Any, str] = {}
        self.days: list[dict[str, float]] = []
        """The outputs of each day so far."""
        with self.running():
            self._simulator = _call(kind, kind, seed, options)
        if not callable(getattr(self._simulator, "step", None)):
            raise SimulatorError(f"{self._name} gave {self._simulator!r:.60}, which has no `step`.")

    @contextmanager
    def running(self) -> Iterator[None]:
        """Step it only inside this block."""
        others = _swap_random_state(self._random)
        try:
            yield
        finally:
            self._random = _swap_random_state(others)

    def step(self, level: AnyLevel) -> None:
        """Run one more day."""
        answer = self._simulator.step(level)
        if not isinstance(answer, Mapping):
            raise self._error(f"returned {answer!r:.60}, not a dictionary of outputs,")
        outputs = {self._spelt(name): value for name, value in answer.items()}
        for name in self.days[0] if self.days else self._needed:
            if name not in outputs:
                hint = f" It gave: {', '.join(outputs) or 'nothing'}."
                near = suggest(name, outputs).partition("Choose")[0].strip() if outputs else ""
                raise self._error(f"gave no '{name}'", f"{hint} {near}" * (not self.days))
        for name in outputs.keys() - self.days[0].keys() if self.days else ():
            raise self._error(f"first gave '{name}'", " Give the same outputs on every day.")
        self.days.append({name: self._checked(name, value) for name, value in outputs.items()})

    def _spelt(self, name: Any) -> str:
        """The model's spelling of an output, if the model has it."""
        if name not in self._spellings:
            known = (*self._model.dynamics.equations.output_names, CASES, "Rt")
            same = [own for own in known if canonical(own) == canonical(str(name))]
            self._spellings[name] = name if name in known or not same else same[0]
        return str(self._spellings[name])

    def _checked(self, name: str, value: Any) -> float:
        if value is None and name == CASES:  # no report
            return math.nan
        try:
            number = math.nan if isinstance(value, str) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise self._error(f"gave {value!r:.40} for '{name}'", " It must be a finite number.")
        if 0 <= number <= 1:
            return number
        share = _is_share(self._model, name)
        if number < -_ROUNDING and (share or name == CASES):
            raise self._error(f"gave {number:g} for '{name}'", " It cannot be negative.")
        grows = OUTSIDE in self._model.dynamics.structure.sources and name != "prevalence"
        if share and number > 1 + _ROUNDING and not grows:
            why = " Give a share of the population, not a count of people."
            raise self._error(f"gave {number:g} for '{name}'", why)
        return max(number, 0.0) if share else number

    def _error(self, what: str, advice: str = "") -> SimulatorError:
        return SimulatorError(f"{self._name}.step {what} on day {len(self.days)}.{advice}".strip())


@for_each_model
def _is_share(model: Model, output: str) -> bool:
    """Whether an output counts people: it is from 0 to 1 with everyone in any one compartment."""
    dynamics = model.dynamics
    if output in _SHARES or output not in dynamics.equations.output_names:
        return output in _SHARES
    corners = np.eye(len(dynamics.names))[dynamics.structure.people]
    values = dynamics.outputs((output,), corners, model.parameter_vector())
    return bool(values.min() >= 0 and 0 < values.max() <= 1)


def _swap_random_state(state: Any) -> Any:
    before = np.random.get_state(), random.getstate()  # noqa: NPY002
    np.random.set_state(state[0])  # noqa: NPY002
    random.setstate(state[1])
    return before
