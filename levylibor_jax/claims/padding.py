"""Lists of trades, filled up with copies of the last, so that lists of about one size share compiled code."""

import dataclasses

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.linear import KnownPayments, Linear, LinearLeg
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swaps import Coupons, Swaps, padded_swaps, widened, with_width
from levylibor_jax.support.arrays import AnyArray, altered, array_module, filled_up, rounded_up

_LEAST_TRADES = 8
_LEAST_PERIODS = 32


def padded_claim(claim: Claim) -> Claim:
    """A claim that is no list stays as it is."""
    if len(claim.shape) != 1 or not claim.shape[0]:
        return claim
    count = _trades(claim.shape[0])
    linear = claim.linear
    if linear is not None:
        legs = tuple(_padded_leg(leg, count) for leg in linear.legs)
        linear = Linear(legs, tuple(_padded_payments(paid, count) for paid in linear.payments))
    options = tuple(_padded_options(part, count) for part in claim.options)
    return dataclasses.replace(claim, shape=(count,), linear=linear, options=options)


def _trades(count: int) -> int:
    return rounded_up(max(count, _LEAST_TRADES))


def _periods(count: int) -> int:
    return rounded_up(max(count, _LEAST_PERIODS))


def _listed(x: AnyArray, rank: int, count: int) -> AnyArray:
    """With `count` rows."""
    x = array_module(x).asarray(x)
    return filled_up(x.reshape((1,) * (rank - x.ndim) + x.shape), count)


def _padded_coupons(coupons: Coupons) -> Coupons:
    return with_width(coupons, _periods(coupons.start.shape[1]))


def _padded_leg(leg: LinearLeg, count: int) -> LinearLeg:
    coupons = filled_up(_padded_coupons(leg.coupons), _trades(len(leg.coupons.start)))
    amounts = [_listed(x, 2, count) for x in (leg.notional, leg.gearing, leg.rate)]
    amounts = [x if x.shape[1] == 1 else widened(x, coupons.start.shape[1]) for x in amounts]
    return LinearLeg(coupons, _listed(leg.which, 1, count), *amounts)


def _padded_payments(paid: KnownPayments, count: int) -> KnownPayments:
    width = rounded_up(paid.time.shape[-1])
    amount = widened(_listed(paid.amount, 2, count), width, with_zeros=True)
    return KnownPayments(widened(_listed(paid.time, 2, count), width), amount)


def _is_of_caplets(options: Options) -> bool:
    """Caps have many swaps of one period, and swaptions few of many."""
    return (options.strip and options.shape[-1] > 2) or options.swaps.payment is not None


def padded_underlyings(options: Options) -> Swaps:
    swaps = options.swaps
    of_caplets = _is_of_caplets(options)
    if swaps.one_rate is False and not swaps.panels and (swaps.payment is not None or not of_caplets):
        swaps = altered(swaps, floating=_padded_coupons(swaps.floating), fixed=_padded_coupons(swaps.fixed))
    return padded_swaps(swaps, (_periods if of_caplets else _trades)(len(swaps.expiry)))


def _padded_options(options: Options, count: int) -> Options:
    periods = options.shape[-1] if options.strip else 1
    of_caplets = _is_of_caplets(options)

    def filled(name: str) -> AnyArray:
        x = _listed(getattr(options, name), 1 + options.strip, count)
        if not (of_caplets and options.strip) or (x.shape[-1] == 1 and name in ("strike", "sign")):
            return x
        x = array_module(x).broadcast_to(x, (count, periods))
        return widened(x, _periods(periods), with_zeros=name == "weight")

    arrays = {name: filled(name) for name in ("which", "strike", "sign", "weight")}
    return altered(options, swaps=padded_underlyings(options), margin=None, **arrays)
