"""Rights to end or to enter a trade's legs."""

import datetime
import re
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.dates.labels import as_date
from levylibor_jax.runtime.flags import flag_field
from levylibor_jax.runtime.traced_checks import check_term
from levylibor_jax.runtime.values import array_module, on_host
from levylibor_jax.support.arrays import AnyArray, Numbers
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.terms import Dates, Lengths, Terms, Times, as_lengths, numbers_field, term_field, times_field

ByDate = Float[AnyArray, " date"]
SETTLEMENTS = ("physical", "collateralised cash", "par yield")


def as_notice(name: str, value: Times) -> Array | Lengths:
    """Unlike other lengths, it may be 0, and may say which days it counts."""
    if isinstance(value, str) and counted_days(value):
        return Lengths((value,), ())
    return as_lengths(name, value)


def counted_days(notice: str) -> tuple[int, bool] | None:
    """Read a label such as 10BD or 2CD as its days, and whether they are business days."""
    found = re.fullmatch(r"(\d{1,4}) ?([BC])D", notice.strip().upper())
    return None if found is None else (int(found[1]), found[2] == "B")


# Whether an option was exercised; or on which date; or, of a straddle, as a "payer" or a "receiver". None is unknown.
Exercised = bool | datetime.date | str | None


def exercised_field(*sides: str) -> Any:
    def checked(value: Any) -> Exercised:
        if isinstance(value, bool | np.bool_) and not (sides and value):
            return bool(value)
        if value is None or (isinstance(value, str) and value in sides):
            return value
        if sides or (date := as_date(value)) is None:
            raise InputError(f"exercised is {value!r:.60}; give {', '.join(sides) or 'True, a date'}, False or None.")
        return date

    return eqx.field(static=True, converter=checked, default=None, kw_only=True)


class ExerciseDates(Terms):
    """They are the same for all the trades of an array."""

    exercise: Times = times_field("exercise", own_axes=None)
    every: Times = term_field(as_lengths, "every", own_axes=None, default=None, kw_only=True)
    notice: Times = term_field(as_notice, "notice", own_axes=None, default=None, kw_only=True)
    exercised: Exercised = exercised_field()

    def __check_init__(self) -> None:
        if len(self.exercise.shape) > 1 or self.exercise.shape == (0,):
            raise InputError(f"exercise has shape {self.exercise.shape}; give a list of one or more dates.")
        if self.every is not None and self.exercise.shape not in ((), (1,)):
            raise InputError("With `every`, give the first date alone in `exercise`.")
        for name in ("every", "notice"):
            if getattr(self, name) is not None and getattr(self, name).shape:
                raise InputError(f"{name} must be one length, such as 3M or 0.25.")
        if not isinstance(self.notice, Dates | None):
            check_term("notice", self.notice, lambda x: x >= 0, "give a length, such as 3M or 0.25")

    def _dates(self) -> dict[str, Times]:
        return {"exercise": self.exercise, "every": self.every, "notice": self.notice}

    def _right(self) -> dict[str, Any]:
        """The terms that a product hands on to its `Right`."""
        return self._dates() | {"exercised": self.exercised}


class Right(ExerciseDates):
    """The right to end a trade's legs, or to enter them, on one of the `exercise` dates. It is priced by simulation.

    Args:
        exercise: a list of dates. Those that have passed have lapsed.
        every: with one date in `exercise`, the time to each of the later ones.
        notice: if given, `exercise` holds the dates on which exercise takes effect, and each is decided this much
            earlier, such as 1M or 10BD. If not, exercise takes effect when the next period starts.
        ours: whether we hold the right and pay the fee, or else the other party.
        enters: the legs are paid only after exercise, and not only before it.
        fee: paid on exercise, per unit of notional: one, or one for each date.
        price: at which legs that repay their principal are redeemed, beside accrued interest: one, or one for each
            date. Such a right takes effect on the very date.
        any_day: a bond can be redeemed on any day from the first date on. Each price holds from its own date.
        in_cash: the legs that it enters are not paid; their value is, when they would have started.
        exercised: whether it was exercised, or on which date. By default the dates that have passed have lapsed.
    """

    ours: bool = flag_field("ours", default=True, kw_only=True)
    enters: bool = flag_field("enters", default=False, kw_only=True)
    fee: Numbers = numbers_field("fee", own_axes=None, default=0.0, kw_only=True)
    price: Numbers = numbers_field("price", own_axes=None, default=1.0, kw_only=True)
    any_day: bool = flag_field("any_day", default=False, kw_only=True)
    in_cash: bool = flag_field("in_cash", default=False, kw_only=True)

    def __check_init__(self) -> None:
        if self.in_cash and not self.enters:
            raise InputError("Only a right that enters its legs can be in_cash; set enters=True, or leave it out.")
        if self.any_day and self.every is not None:
            raise InputError("A right has both any_day and every; give one of them.")

    def _accreted(self, prices: ByDate, years_left: ByDate, period: AnyArray) -> ByDate:
        """What is paid for each unit of principal."""
        return prices


class AccretingCall(Right):
    """A zero-coupon bond's call. Its prices are discounted from the end at a yield, compounded once a period.

    If one of them is under 1, they have been discounted already.
    """

    accretion: Numbers = numbers_field("strike", default=0.0, kw_only=True)

    def _accreted(self, prices: ByDate, years_left: ByDate, period: AnyArray) -> ByDate:
        discounts = (1 + period * on_host(self.accretion)) ** (-years_left / period)
        xp = array_module(prices, discounts)
        return xp.where(xp.min(on_host(self.price)) < 1, prices, prices * discounts)


class European(Terms):
    """The right to enter linear legs on the `expiry` of their schedules. The fast engines price it."""

    settlement: str = eqx.field(static=True, default=SETTLEMENTS[0])
    either_side: bool = eqx.field(static=True, default=False)  # a straddle
    exercised: Exercised = eqx.field(static=True, default=None)
