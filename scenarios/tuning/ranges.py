"""The values that a tuned option may take."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

from ...inputs.errors import InputError
from ...inputs.spec import rekey

_KINDS = ("linear", "log", "whole", "choices")
_WIDE = 10
"""A range whose ends are this factor apart is searched by its logarithm."""
_FORMS = "[low, high], a list of choices, or a table such as { log = [0.01, 1] }"


class Range(NamedTuple):
    """Numbers between two ends, or else some choices."""

    low: float = 0.0
    high: float = 0.0
    log: bool = False
    whole: bool = False
    choices: tuple[Any, ...] = ()

    @classmethod
    def read(cls, given: Any, option_type: Any = None) -> Self:
        """Read a range as a user writes it.

        Two whole numbers mean whole numbers, unless the option is known to be a float.
        """
        kind = None
        if isinstance(given, Mapping):
            if len(given := rekey(given, _KINDS, "kind of range")) != 1:
                raise InputError(f"needs just one of {', '.join(_KINDS)}.")
            ((kind, given),) = given.items()
        if not isinstance(given, list | tuple | range) or len(given) < 2:
            raise InputError(f"needs {_FORMS}, not {given!r}.")
        numbers = all(isinstance(each, Real) and not isinstance(each, bool) for each in given)
        if kind == "choices" or (kind is None and not (numbers and len(given) == 2)):
            return cls(choices=tuple(given))
        if not (numbers and len(given) == 2 and -math.inf < given[0] < given[1] < math.inf):
            raise InputError(f"needs two finite numbers, the lower first, not {given!r}.")
        low, high = map(float, given)
        typed_whole = option_type is not float and all(isinstance(end, Integral) for end in given)
        whole = kind == "whole" or option_type is int or (kind is None and typed_whole)
        if whole and not (low.is_integer() and high.is_integer()):
            raise InputError(f"takes whole numbers, so its ends must be whole, not {given!r}.")
        if kind == "log" and low <= 0:
            raise InputError("a logarithmic range must begin above 0.")
        return cls(
            low, high, kind == "log" or (kind != "linear" and high >= _WIDE * low > 0), whole
        )

    @property
    def middle(self) -> Any:
        """A value to stand for the option until it is tuned."""
        if self.choices:
            return self.choices[0]
        middle = math.sqrt(self.low * self.high) if self.log else (self.low + self.high) / 2
        return round(middle) if self.whole else middle

    def at_an_end(self, value: Any) -> bool:
        """Whether a real number lies in the outer fiftieth of its range, other than at 0."""
        if self.choices or self.whole:
            return False
        low, value, high = map(math.log if self.log else float, (self.low, value, self.high))
        share = (value - low) / (high - low)
        return share > 0.98 or (share < 0.02 and self.low != 0)
