"""What exercising a right gives on each of its dates: a swap of what is left of the linear legs, and a fee."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from levylibor_jax.claims.rights import Exercises, OpposedRight, SwitchedFlows
from levylibor_jax.claims.swaps import Coupons, Swaps, widened
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.runtime.traced_checks import holds
from levylibor_jax.runtime.values import array_module, on_host, rows_of
from levylibor_jax.support.arrays import AnyArray, Tree, altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.european import as_coupons, without_fixed_rate
from levylibor_jax.trades.leg_flows import options_of_leg, script_of
from levylibor_jax.trades.legs import Trade
from levylibor_jax.trades.periods import accruals_of
from levylibor_jax.trades.placed import (
    PlacedLeg,
    credit_discount,
    fixed_coupons,
    linear_leg,
    placed_legs,
    repayments,
    unpaid_accruals,
)
from levylibor_jax.trades.rates import Fixed, grid_accruals
from levylibor_jax.trades.rights import ByDate, Right
from levylibor_jax.trades.schedules import WholeGrid
from levylibor_jax.trades.setting import Setting
from levylibor_jax.trades.timetable import LegDates, Timetable, merged, timetable_of


def exercises_of(trade: Trade, rights: Sequence[Right], setting: Setting) -> Exercises:
    """A single trade's exercises, as the holder of its first right sees them."""
    right = rights[0]
    legs = placed_legs(trade, setting)
    fixed = next((placed for placed in legs if isinstance(placed.leg.rate, Fixed)), None)
    dates = _leg_dates(legs, right)
    tables = [timetable_of(right, setting, dates) for right in rights]
    for own in tables:
        last = own.decision[-1]
        holds(
            "the last notice", last, last >= setting.since - DATE_TOLERANCE, "it has passed; give the trade real dates"
        )
    fees = [_fees(legs, right, _from_today(table, setting)) for right, table in zip(rights, tables, strict=True)]
    table = tables[0]
    fee = fees[0]
    opposed = None
    if len(rights) > 1:
        table, places = merged(tables)
        fee, opposed = _cheapest(rights, fees, places, table.entry.size)
    live = table.decision >= setting.since - DATE_TOLERANCE
    table = _from_today(table, setting)
    first_entry = table.entry[0] if right.enters else None
    switched = tuple(filter(None, (_switched(placed, first_entry, fixed is not None) for placed in legs)))

    side = 1.0 if right.ours else -1.0
    direction = -1.0 if fixed is None else fixed.leg._direction
    floating, annuity, counts = _swap_legs(legs, fixed, table, dates.redeemed, direction, bool(switched))
    return Exercises(
        swaps=Swaps(table.decision, floating, annuity, table.decision, live),
        entry=table.entry,
        fee=fee,
        fee_time=table.settlement,
        strike=on_host(0.0 if fixed is None else fixed.leg.rate.rate),  # type: ignore[attr-defined]
        sign=np.array(side * direction * (-1.0 if right.enters else 1.0)),
        side=np.array(side),
        floating=np.array(1.0 * counts),
        switched=switched,
        switches_on=np.array(1.0 * right.enters),
        opposed=opposed,
    )


def _from_today(table: Timetable, setting: Setting) -> Timetable:
    """A date that has lapsed gets the first live one's swap, which needs no past fixing."""
    xp = array_module(table)
    live = table.decision >= setting.since - DATE_TOLERANCE
    entry, settlement = (xp.maximum(x, xp.min(xp.where(live, x, np.inf))) for x in (table.entry, table.settlement))
    return Timetable(xp.maximum(table.decision, 0.0), entry, xp.maximum(settlement, 0.0), table.listed)


def _fees(legs: list[PlacedLeg], right: Right, table: Timetable) -> ByDate:
    """What the one who exercises pays beside the swap."""
    fee = table.by_date("fee", right.fee, right) * credit_discount(legs[0].credit_spread, table.settlement)
    for placed in (placed for placed in legs if placed.leg.principal):
        fee = fee - (1.0 if right.ours else -1.0) * _principal_received(placed, right, table)
    return fee


def _cheapest(
    rights: Sequence[Right], fees: list[ByDate], places: list[np.ndarray], count: int
) -> tuple[ByDate, OpposedRight | None]:
    """On each date, each party would use the cheapest of its rights."""
    xp = array_module(fees)
    least = [np.zeros(count), np.zeros(count)]
    allowed = np.zeros((2, count), bool)
    for right, own, place in zip(rights, fees, places, strict=True):
        party = int(right.ours != rights[0].ours)
        has_date = np.isin(np.arange(count), place)
        fee = own[np.searchsorted(place, np.arange(count)).clip(max=place.size - 1)]
        cheaper = has_date & (~allowed[party] | (fee < least[party]))
        least[party] = xp.where(cheaper, fee, least[party])
        allowed[party] |= has_date
    if not allowed[1].any():
        return least[0], None
    fee = xp.where(allowed[0], least[0], -least[1])
    return fee, OpposedRight(allowed.T, allowed[1] * (fee + least[1]))


def _edges(legs: list[PlacedLeg]) -> Float[AnyArray, " edge"]:
    times = [x for placed in legs for x in (placed.periods.start[0, :1], placed.periods.end[0])]
    xp = array_module(times)
    return xp.sort(xp.concatenate(times))


def timetable_for(legs: list[PlacedLeg], right: Right) -> Timetable:
    return timetable_of(right, legs[0].setting, _leg_dates(legs, right))


def paid_on_exercise(legs: list[PlacedLeg], right: Right, table: Timetable) -> ByDate:
    """What we receive at each date's settlement beside any coupons: the fee, and a bond's redemption."""
    amounts = (-1.0 if right.ours else 1.0) * table.by_date("fee", right.fee, right)
    for placed in (placed for placed in legs if placed.leg.principal and not right.enters):
        amounts = amounts + placed.leg._direction * _redemption_amounts(placed, right, table)
    return amounts


def _leg_dates(legs: list[PlacedLeg], right: Right) -> LegDates:
    fixed = next((placed for placed in legs if isinstance(placed.leg.rate, Fixed)), legs[0])
    with_options = [
        placed for placed in legs if not (placed.leg._is_linear or isinstance(placed.leg.schedule, WholeGrid))
    ]
    redeemed = not right.enters and any(placed.leg.principal for placed in legs)
    return LegDates(_edges(with_options or legs), _edges([fixed]), redeemed, bool(with_options))


def _remaining(placed: PlacedLeg, entry: ByDate, cut: bool) -> PlacedLeg:
    """With a row of periods for each date. One that is under way is `cut` short, or else left whole."""
    periods = placed.periods
    entry = entry[:, None]
    xp = array_module(periods, entry)
    left = periods.scheduled & (periods.end > entry + DATE_TOLERANCE)
    start = xp.maximum(periods.start, entry) if cut else xp.where(left, periods.start, entry)
    end = xp.where(left, periods.end, start)
    pay = xp.where(left, periods.pay, start)
    scheduled = xp.broadcast_to(periods.scheduled, left.shape)
    rows = periods._replace(
        start=start, end=end, pay=pay, scheduled=scheduled, unpaid=left, expiry=None, first_trade=None
    )
    accrual = accruals_of(rows, placed.leg._day_count(placed.setting), placed.setting)
    # The credit spread goes into the notionals here, while there is still one row of payment dates.
    notional = placed.received(placed.notional) * placed.leg._direction
    return placed._replace(periods=rows._replace(accrual=accrual), notional=notional, credit_spread=None)


def _swap_legs(
    legs: list[PlacedLeg], fixed: PlacedLeg | None, table: Timetable, redeemed: bool, direction: float, switched: bool
) -> tuple[Coupons, Coupons, bool]:
    """The floating and the fixed coupons of each date's swap, and whether the floating ones are really paid."""
    if redeemed:
        _check_coupon_dates([placed for placed in legs if not isinstance(placed.leg.rate, Fixed)], table.entry)
    reference = _remaining(fixed or legs[0], table.entry, not redeemed)
    if fixed is None:
        annuity = fixed_coupons(reference.periods)
    else:
        annuity = as_coupons(without_fixed_rate(reference), direction)
    linear = [placed for placed in legs if placed is not fixed and placed.leg.rate._is_linear]
    parts = [as_coupons(linear_leg(_remaining(placed, table.entry, not redeemed)), -direction) for placed in linear]
    parts += [_financing(placed, table, direction) for placed in legs if placed.leg.principal]
    if parts:
        return _side_by_side(parts, reference.setting), annuity, True
    if switched and fixed is not None and fixed.leg.rate.steps is not None:  # type: ignore[attr-defined]
        raise InputError("A leg against a fixed rate with strike_steps cannot be cancelled; give one rate.")
    # A fixed leg alone would tell the rule nothing of the rates, so it is shown the index too.
    shown = altered(annuity, gearing=np.full(annuity.start.shape, 1.0 * switched), rate=np.zeros(annuity.start.shape))
    shown = altered(shown, curve=reference.setting.curves_like(shown.start))
    return _side_by_side([shown], reference.setting), annuity, not switched


def _check_coupon_dates(floating: list[PlacedLeg], entry: ByDate) -> None:
    for periods in (placed.periods for placed in floating):
        inside = (periods.start + DATE_TOLERANCE < entry[:, None]) & (entry[:, None] < periods.end - DATE_TOLERANCE)
        mend = "a bond with floating coupons can be redeemed on its coupon dates alone"
        holds("exercise", entry, ~inside.any(-1), mend)


def _alike(own: Tree, others: list[Tree], shape: tuple[int, ...]) -> Tree:
    """Spans or loans as wide as the widest of the others, if any has some. What is added changes nothing."""
    if not (given := [other for other in others if other is not None]):
        return own
    width = max(jax.tree.leaves(other)[0].shape[-1] for other in given)
    if own is None:
        return jax.tree.map(lambda x: np.zeros((*shape, width), x.dtype), given[0])
    return jax.tree.map(lambda x: widened(x, width, with_zeros=True), own)


def _side_by_side(parts: list[Coupons], setting: Setting) -> Coupons:
    """Each has the same structure, so that swaps and bonds go in one batch."""
    has_curves = any(part.curve is not None for part in parts)

    def complete(part: Coupons) -> Coupons:
        shape = part.start.shape
        return altered(
            part,
            financed=np.zeros(shape, bool) if part.financed is None else part.financed,
            accrual=grid_accruals(part, setting) if part.accrual is None else part.accrual,
            known_at=part.start if part.known_at is None else part.known_at,
            curve=np.zeros(shape, int) if part.curve is None and has_curves else part.curve,
            spans=_alike(part.spans, [other.spans for other in parts], shape),
            loans=_alike(part.loans, [other.loans for other in parts], shape),
        )

    return jax.tree.map(lambda *leaves: array_module(leaves).concatenate(leaves, 1), *map(complete, parts))


def _repayments_left(placed: PlacedLeg, entry: ByDate) -> Float[AnyArray, "date period"]:
    return repayments(placed) * (placed.periods.end > entry[:, None] + DATE_TOLERANCE)


def _financing(placed: PlacedLeg, table: Timetable, direction: float) -> Coupons:
    """Principal that is due later is worth as much at the settlement, less the interest on it until then."""
    notional = direction * placed.received(_repayments_left(placed, table.entry))
    xp = array_module(notional, table, placed.periods)
    start = xp.broadcast_to(table.settlement[:, None], notional.shape)
    end = xp.maximum(placed.periods.pay, start)
    ones = np.ones(notional.shape)
    return Coupons(start, end, end, ones, notional, ones, 0 * ones, ones > 0)


def _principal_received(placed: PlacedLeg, right: Right, table: Timetable) -> ByDate:
    """What we get at the settlement, beside the swap."""
    left = _repayments_left(placed, table.entry)
    principal = placed.received(left).sum(-1)
    if right.enters:
        return principal
    paid = _redemption_amounts(placed, right, table)
    return placed.leg._direction * paid * credit_discount(placed.credit_spread, table.settlement) - principal


def _redemption_amounts(placed: PlacedLeg, right: Right, table: Timetable) -> ByDate:
    """The price of what is outstanding, and the interest that has accrued."""
    periods = placed.periods
    xp = array_module(periods, table)
    period = xp.round(12 * xp.max(periods.end - periods.start)) / 12
    years_left = unpaid_accruals(_remaining(placed, table.entry, cut=True)).sum(-1)
    prices = right._accreted(table.by_date("price", right.price, right), years_left, period)
    return prices * _repayments_left(placed, table.entry).sum(-1) + accrued_interest(placed, table.entry)


def redemptions(bond: PlacedLeg, right: Right) -> tuple[ByDate, ByDate]:
    """The times at which a right can still redeem a bond, and what is then paid."""
    table = timetable_for([bond], right)
    live = table.decision >= -DATE_TOLERANCE
    return table.entry[live], _redemption_amounts(bond, right, _from_today(table, bond.setting))[live]


def accrued_interest(placed: PlacedLeg, times: ByDate) -> ByDate:
    """What a single trade's fixed leg has accrued in the period under way at each time. Other legs have none."""
    rate = placed.leg.rate
    if not isinstance(rate, Fixed):
        return np.zeros(times.shape)
    whole = _remaining(placed._replace(credit_spread=None), times, cut=False)
    xp = array_module(whole.periods, times)
    begun = whole.periods._replace(end=xp.clip(times[:, None], whole.periods.start, whole.periods.end))
    begun = begun._replace(accrual=accruals_of(begun, placed.leg._day_count(placed.setting), placed.setting))
    rates = on_host(rate.rate) + placed.by_period("strike_steps", rate.steps)
    return (unpaid_accruals(whole._replace(periods=begun)) * rates * placed.notional).sum(-1)


def _switched(placed: PlacedLeg, first_entry: AnyArray | None, against_fixed: bool) -> SwitchedFlows | None:
    """A leg that can only be entered needs no period from before its first date."""
    periods = placed.periods
    if first_entry is not None:
        placed = placed._replace(
            periods=periods._replace(unpaid=periods.unpaid & (periods.start > first_entry - DATE_TOLERANCE))
        )
    if (found := options_of_leg(placed)) is not None:
        return SwitchedFlows(
            found.options, rows_of(periods.start[0], found.period), not (against_fixed and placed.leg.rate._is_linear)
        )
    if (script := script_of(placed)) is None:
        return None
    if script.shape:
        raise InputError(f"The payoff returns {script.shape} rows of amounts; make each a Cancellable, in a Book.")
    if script.observed is not None:
        return SwitchedFlows(script, periods.start[0, : script.observed.which.size])
    return SwitchedFlows(script, placed.setting.tenor - 3 * DATE_TOLERANCE)
