"""What a leg pays, as holdings of bonds, options on its rate, or a script."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from levylibor_jax.claims.claim import FixedLeg
from levylibor_jax.claims.linear import Futures, KnownPayments, LinearLeg
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.scripts import Paths, Script
from levylibor_jax.dates.calendars import date_of
from levylibor_jax.runtime.closures import closure_of
from levylibor_jax.runtime.values import array_module, concrete, on_host
from levylibor_jax.support.arrays import AnyArray, altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.legs import Leg
from levylibor_jax.trades.observed_rates import ObservedRates, observed_rates, range_observations
from levylibor_jax.trades.payoffs import (
    InRange,
    Margined,
    OnOnePeriod,
    Optionlet,
    PaidAtStart,
    Payoff,
    PeriodRates,
    Scripted,
)
from levylibor_jax.trades.periods import PerPeriod
from levylibor_jax.trades.placed import (
    PlacedLeg,
    at_periods,
    linear_leg,
    principal_of,
    spreads_of,
    unpaid_accruals,
    whole_accruals,
)
from levylibor_jax.trades.rates import Accreting, Fixed, IndexRate, SwapRate
from levylibor_jax.trades.schedules import CapletPeriod
from levylibor_jax.trades.terms import column


class LegOptions(NamedTuple):
    options: Options
    period: Int[np.ndarray, "*trade option"]  # of the leg


class LegFlows(NamedTuple):
    linear: LinearLeg | None
    principal: KnownPayments | None
    options: LegOptions | None
    script: Script | None
    futures: Futures | None = None


def flows_of(placed: PlacedLeg) -> LegFlows:
    leg = placed.leg
    if isinstance(leg.rate, Margined):
        return LegFlows(None, None, None, None, _futures(placed, leg.rate))
    if isinstance(leg.rate, PaidAtStart):
        linear = _less_strike(placed, leg.rate)
        return LegFlows(altered(linear, coupons=altered(linear.coupons, discounted=True)), None, None, None)
    return LegFlows(
        linear_leg(placed) if leg.rate._is_linear else None,
        principal_of(placed) if leg.principal else None,
        options_of_leg(placed),
        script_of(placed),
    )


def _less_strike(placed: PlacedLeg, rate: OnOnePeriod) -> LinearLeg:
    return linear_leg(placed._replace(leg=altered(placed.leg, rate=rate.rate, spread=-on_host(rate.strike))))


def contract_accruals(placed: PlacedLeg) -> PerPeriod:
    """A future's tick is worth the same whatever the days of its period are."""
    periods = placed.periods
    xp = array_module(periods)
    return periods.unpaid * xp.maximum(xp.round(12 * (periods.end - periods.start)), 1) / 12


def _futures(placed: PlacedLeg, rate: Margined) -> Futures:
    leg = _less_strike(placed, rate)
    notional = leg.notional * placed.by_trade(contract_accruals(placed))
    return Futures(altered(leg, notional=notional), not rate.rate._is_linear)


def fixed_leg_of(placed: PlacedLeg, flows: LegFlows) -> FixedLeg | None:
    """A FRA's strike counts as one."""
    rate, linear = placed.leg.rate, flows.linear
    if linear is None:
        return None
    if isinstance(rate, PaidAtStart):
        return FixedLeg(rate.strike, altered(linear, gearing=np.zeros(1), rate=-np.ones(1)))
    if not isinstance(rate, Fixed):
        return None
    annuity = altered(linear, rate=np.ones(1))
    if isinstance(rate, Accreting):
        return FixedLeg(linear.rate[..., 0], annuity, placed.by_trade(whole_accruals(placed))[..., 0])
    return FixedLeg(rate.rate, annuity)


def has_spread_option(leg: Leg) -> bool:
    is_option = isinstance(leg.rate, InRange) or (isinstance(leg.rate, Optionlet) and leg.rate.sign != 0)
    rate = leg.rate.rate if isinstance(leg.rate, Optionlet | InRange) else leg.rate
    is_spread = isinstance(rate, SwapRate) and rate.minus is not None
    return is_spread and (is_option or leg.floor is not None or leg.cap is not None)


def options_of_leg(placed: PlacedLeg) -> LegOptions | None:
    leg, rate = placed.leg, placed.leg.rate
    if isinstance(rate, Optionlet):
        return _optionlets(placed, rate)
    if isinstance(rate, InRange):
        return _range_accrual(placed, rate)
    if leg._is_linear or not isinstance(rate, IndexRate | SwapRate):
        return None
    return _strip(placed, observed_rates(placed, rate), _coupon_payoffs(placed))


def _coupon_payoffs(placed: PlacedLeg) -> list[Payoff]:
    """A coupon within limits is the coupon, plus a floorlet on it, less a caplet."""
    leg = placed.leg
    gearing = column(leg.gearing, 1.0)
    spread = spreads_of(placed)
    rising = 2.0 * (gearing > 0) - 1
    payoffs = [] if leg.rate._is_linear else [Payoff(-spread / gearing, 0.0, gearing)]
    if leg.floor is not None:
        payoffs.append(Payoff((column(leg.floor) - spread) / gearing, -rising, abs(gearing)))
    if leg.cap is not None:
        payoffs.append(Payoff((column(leg.cap) - spread) / gearing, rising, -abs(gearing)))
    return payoffs


def _strip(placed: PlacedLeg, rates: ObservedRates, payoffs: list[Payoff], margin: AnyArray = None) -> LegOptions:
    """Each observation pays the sum of the payoffs."""
    weight = rates.weight * at_periods(placed.received(placed.notional), rates.period)
    xp = array_module(rates, payoffs, weight)
    count = rates.which.shape[-1]

    def joined(*parts: AnyArray) -> AnyArray:
        if len(parts) == 1:
            return xp.asarray(parts[0])
        return xp.concatenate(xp.broadcast_arrays(*parts, np.zeros(count))[:-1], -1)

    strike, sign, size = zip(*payoffs, strict=True)
    which, margin = (x if x is None else joined(*[x] * len(payoffs)) for x in (rates.which, margin))
    weights = joined(*(each * weight for each in size))
    options = Options(rates.swaps, which, joined(*strike), joined(*sign), weights, margin, strip=True)
    return LegOptions(options, np.tile(rates.period, len(payoffs)))


def _optionlets(placed: PlacedLeg, rate: Optionlet) -> LegOptions:
    rates = observed_rates(placed, rate.rate)
    margin = None
    if rate.spread is not None or rate.steps is not None:
        margin = column(rate.spread) - placed.by_period("strike_steps", rate.steps)
    if isinstance(placed.leg.schedule, CapletPeriod):
        # A grid of caplets may hold millions of strikes, which stay where they are.
        weight = (rates.weight * placed.received(placed.notional))[..., 0]
        margin = None if margin is None else margin[..., 0]
        strike = rate.strike if margin is None else column(rate.strike)[..., 0] - margin
        sign = np.asarray(rate.sign)
        return LegOptions(
            Options(rates.swaps, rates.which[..., 0], strike, sign, weight, margin, digital=rate.digital), rates.period
        )
    offset = 0.0 if margin is None else margin
    payoffs = [Payoff(column(rate.strike) - offset, rate.sign, 1.0)]
    if rate.sold_floor is not None:
        payoffs.append(Payoff(column(rate.sold_floor) - offset, -1.0, -1.0))
    return _strip(placed, rates, payoffs, margin)


def _range_accrual(placed: PlacedLeg, rate: InRange) -> LegOptions:
    rates, past = range_observations(placed, rate)
    coupon = column(placed.leg.gearing, 1.0)
    xp = array_module(rate.lower, rate.upper)
    # What has passed stands at a rate of 0, so its range is put around that.
    lower = xp.where(past, -1.0, column(rate.lower))
    upper = xp.where(past, 1.0, column(rate.upper))
    payoffs = [Payoff(upper, -1.0, coupon) if rate.lower is None else Payoff(lower, 1.0, coupon)]
    if rate.lower is not None and rate.upper is not None:
        payoffs.append(Payoff(upper, 1.0, -coupon))
    found = _strip(placed, rates, payoffs)
    return found._replace(options=altered(found.options, digital=True))


def script_of(placed: PlacedLeg) -> Script | None:
    rate = placed.leg.rate
    if not isinstance(rate, Scripted):
        return None
    if rate.rate is not None:
        return _scripted_coupons(placed, rate, rate.rate)
    count = placed.setting.market.rate_count
    path = Paths(*(jax.ShapeDtypeStruct(shape, float) for shape in ((count + 1, count), (count + 1,))))  # type: ignore[arg-type]
    closure = closure_of(rate.function, path)
    if closure.shape[-1:] not in ((count,), (count + 1,)):
        raise InputError(
            f"The payoff returns shape {closure.shape}; its last axis must hold the amounts paid at the ends of the "
            f"{count} periods, or on the {count + 1} tenor dates."
        )
    return Script(closure, rate.continuous, closure.shape[:-1])


def _scripted_coupons(placed: PlacedLeg, script: Scripted, rate: IndexRate | SwapRate) -> Script:
    """Periods that have been paid are observed too, since the function may remember them."""
    periods, calendar = placed.periods, placed.setting.calendar
    if placed.which.shape or (scheduled := concrete(periods.scheduled)) is None:
        raise InputError("A PathPayoff takes one schedule, with dates that jit does not hide; put several in a Book.")
    count = int(scheduled[0].sum())
    whole = placed._replace(periods=periods._replace(unpaid=periods.scheduled))
    rates = observed_rates(whole, rate)
    if rates.which.ndim > 1:
        raise InputError("A PathPayoff reads one rate; put several in a Book.")
    accruals = unpaid_accruals(whole)[0, :count]
    times = periods.pay[0, :count]
    dates = () if calendar is None else tuple(map(date_of, calendar.days(times)))

    def amounts(fixings: jax.Array) -> jax.Array:
        return script.function(PeriodRates(fixings, jnp.asarray(accruals), jnp.asarray(times), dates))

    closure = closure_of(amounts, jax.ShapeDtypeStruct((count,), float))
    if closure.shape[-1:] != (count,):
        raise InputError(
            f"The payoff returns shape {closure.shape}; its last axis must hold an amount for each of {count} periods."
        )
    weight = rates.weight[:count] / accruals * periods.unpaid[0, :count]
    if placed.setting.paid_only:
        weight = weight * (times <= 0)
    observed = Options(rates.swaps, rates.which[:count], np.zeros(()), np.zeros(()), weight, strip=True)
    return Script(closure, script.continuous, closure.shape[:-1], observed)
