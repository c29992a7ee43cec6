"""A collateral agreement."""

import dataclasses
import numbers

import numpy as np

from levylibor_jax.dates.labels import label_parts, to_years
from levylibor_jax.runtime.checks import scalar
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.rights import counted_days

_CALENDAR_DAYS_OF_A_BUSINESS_DAY = 7 / 5
# It stands for a threshold of infinity, which times 0 would be no number.
_NEVER_REACHED = 1e100


@dataclasses.dataclass(frozen=True)
class Collateral:
    """Cash that covers the netting set's value, as it was a margin period earlier.

    During that period both parties go on paying the trades' flows, and neither posts or returns collateral.

    Args:
        threshold: the exposure that the counterparty need not cover, in money. With `math.inf` it never posts.
        minimum_transfer: its least transfer. That counts as so much more threshold, which is its worst case.
        margin_period: the margin period of risk: years, or a label such as "2W" or "10BD", which is 14 days.
        own_threshold: ours; by default the same.
        own_minimum_transfer: ours; by default the same.
        independent_amount: what we hold on top. It is negative if they hold it.
    """

    threshold: float = 0.0
    minimum_transfer: float = 0.0
    margin_period: float | str = "10BD"
    own_threshold: float | None = None
    own_minimum_transfer: float | None = None
    independent_amount: float = 0.0

    def __post_init__(self) -> None:
        for name in ("threshold", "minimum_transfer"):
            if getattr(self, f"own_{name}") is None:
                object.__setattr__(self, f"own_{name}", getattr(self, name))
            for term in (name, f"own_{name}"):
                if not isinstance(amount := getattr(self, term), numbers.Real) or not float(amount) >= 0:
                    raise InputError(f"{term} is {amount!r:.60}; give an amount of 0 or more.")
        scalar("independent_amount", self.independent_amount)
        if not 0 <= self.years <= 1:
            raise InputError(f"margin_period is {self.margin_period!r}; give one of up to a year, such as '10BD'.")

    @property
    def years(self) -> float:
        """The length of the margin period."""
        if not isinstance(self.margin_period, str):
            return float(scalar("margin_period", self.margin_period))
        if counted := counted_days(self.margin_period):
            days, are_business_days = counted
            return days * (_CALENDAR_DAYS_OF_A_BUSINESS_DAY if are_business_days else 1) / 365
        if not label_parts(self.margin_period):
            raise InputError(f"margin_period is {self.margin_period!r}; give its unit, as in 10BD, 14D or 2W.")
        return float(to_years("margin_period", self.margin_period))

    @property
    def _uncovered(self) -> np.ndarray:
        """The most that the counterparty leaves uncovered, and that we do."""
        terms = [[self.threshold, self.minimum_transfer], [self.own_threshold, self.own_minimum_transfer]]
        return np.minimum(np.sum(np.array(terms, float), 1), _NEVER_REACHED)

    def _left_of(self, value: float) -> float:
        """A value net of the collateral that it calls for."""
        return float(np.clip(value, -self._uncovered[1], self._uncovered[0]) - self.independent_amount)
