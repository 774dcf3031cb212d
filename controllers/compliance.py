"""Whether a goal is met. Planners, the closed loop, tables and reports all ask here."""

from typing import Any, NamedTuple


class Slack(NamedTuple):
    """The tolerances within which a limit still counts as kept."""

    cap: float
    """The tolerance on a peak, as a share of its cap."""
    final_size: float
    """The tolerance on the final size, as a share of the population."""
    total: float
    """The tolerance on a total, as a share of its limit."""

    def keeps_cap(self, peak: Any, cap: Any) -> Any:
        """Say whether a peak, or each of an array of them, keeps a cap. A missing cap is kept."""
        return cap is None or peak <= cap * (1 + self.cap)

    def keeps_final_size(self, final_size: Any, limit: float | None) -> Any:
        """Say whether a final size keeps its limit."""
        return limit is None or final_size <= limit + self.final_size

    def keeps_total(self, total: Any, limit: Any) -> Any:
        """Say whether a total keeps its limit."""
        return limit is None or total <= limit * (1 + self.total)


EXACT = Slack(cap=1e-5, final_size=1e-7, total=1e-6)
"""The tolerances of a plan that is carried out as made. The integrator is no more accurate."""
CLOSED_FORM = Slack(cap=1e-4, final_size=EXACT.final_size, total=EXACT.total)
"""The tolerances of the papers' planners, whose steps only approach a smoothly falling level."""
FEEDBACK = Slack(cap=1e-3, final_size=1e-3, total=1e-3)
"""The tolerances of a feedback plan. A later decision corrects a miss of this size."""
NOISY_RUN = Slack(cap=EXACT.cap, final_size=0.005, total=0.01)
"""The tolerances of a finished run. Under noise a controller lands around its final size and
totals, not under them."""

PRINT_MARGIN = 1.0005
"""A factor on a limit that a message offers, so that it can still be met at four digits."""
PENALTY_WEIGHT = 10.0
"""Where feedback cannot meet the final size, measures go on while they lower it at no less than
one part in this many of their best pace. What is then given up is about 5% of the excess."""
