"""Flows that are not linear, such as a cap's, as one trade's strip: when each fixes and is paid."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.scripts import Script
from levylibor_jax.claims.swap_blocks import swap_block
from levylibor_jax.claims.swaps import Coupons, Swaps
from levylibor_jax.engines.paths.exposure.coupons import Held, held_by_row
from levylibor_jax.runtime.blocks import with_zero_rows
from levylibor_jax.runtime.values import rows_of
from levylibor_jax.support.arrays import altered, filled_up


class StripTerms(NamedTuple):
    part: Options | Script
    rates: Options  # one for each flow: what its value is regressed on
    fixes: Float[np.ndarray, " flow"]
    pays: Float[np.ndarray, " flow"]
    places: Int[np.ndarray, " flow"]  # among the flows that it was made from


def flat_options(options: Options) -> Options:
    """One trade's options, with each of their terms as a list."""
    terms = {name: getattr(options, name) for name in ("which", "strike", "sign", "weight")}
    return altered(
        options, margin=None, **{name: np.broadcast_to(x, options.shape).ravel() for name, x in terms.items()}
    )


def _paid_at(swaps: Swaps, in_cash: bool) -> Float[np.ndarray, " swap"]:
    if swaps.payment is not None:
        return swaps.payment.pay
    return swaps.floating.start[:, 0] if in_cash else np.max(swaps.floating.pay, -1)


def _one_for_each_flow(options: Options, places: np.ndarray, size: int) -> Options:
    swaps = swap_block(options.swaps, options.which[places], size)
    assert isinstance(swaps, Swaps)
    swaps = altered(swaps, needed=np.ones(size, bool), one_rate=False, panels=min(swaps.panels, 1))
    strike, sign = (filled_up(x[places].astype(float), size) for x in (options.strike, options.sign))
    weight = with_zero_rows(options.weight[places].astype(float), size)
    return Options(swaps, np.arange(size), strike, sign, weight, strip=True, digital=options.digital)


def strip_of_options(options: Options, size: int, in_cash: bool = False) -> StripTerms:
    """`options` are flat, and are filled up to `size`. `in_cash` is for swaps that are settled at their start."""
    places = np.flatnonzero(options.weight) if options.weight.any() else np.zeros(1, int)
    by_flow = _one_for_each_flow(options, places, size)
    fixes = by_flow.swaps.expiry
    return StripTerms(
        by_flow, by_flow, fixes, np.maximum(_paid_at(by_flow.swaps, in_cash), fixes), filled_up(places, size)
    )


def with_more_flows(terms: StripTerms, size: int) -> StripTerms:
    """Fill up a strip of options."""
    by_flow = _one_for_each_flow(terms.rates, np.arange(terms.fixes.size), size)
    return StripTerms(by_flow, by_flow, *filled_up((terms.fixes, terms.pays, terms.places), size))


def _grid_rates(tenor: np.ndarray) -> Options:
    """For an amount on each tenor date, the rate of the period before it."""
    period = np.maximum(np.arange(tenor.size) - 1, 0)[:, None]
    start, end = tenor[period], tenor[period + 1]
    ones = np.ones(start.shape)
    floating = Coupons(start, end, end, None, ones, ones, 0 * ones)
    swaps = Swaps(start[:, 0], floating, altered(floating, gearing=0 * ones), start[:, 0], ones[:, 0] > 0)
    return Options(swaps, np.arange(tenor.size), 0 * tenor, 0 * tenor, ones[:, 0], strip=True)


def strip_of_script(script: Script, item: int, tenor: np.ndarray) -> StripTerms:
    script = altered(script, item=np.asarray(item))
    if script.observed is None:
        return StripTerms(script, _grid_rates(tenor), tenor, tenor, np.arange(tenor.size))
    observed = flat_options(script.observed)
    places = np.arange(observed.which.size)
    rates = _one_for_each_flow(observed, places, places.size)
    fixes = rates.swaps.expiry
    return StripTerms(script, rates, fixes, np.maximum(_paid_at(rates.swaps, False), fixes), places)


def by_parity(options: Options, annuities: np.ndarray, forwards: np.ndarray) -> tuple[Options, list[Held]]:
    """Flat, plain options as those on the side that is out of the money, and the swaps that make up the difference.

    A cap and a floor then share one regression, and its error cancels between them.
    """
    which = options.which
    side = 1.0 if np.abs(options.weight) * annuities[which] @ (options.strike - forwards[which]) > 0 else -1.0
    is_option = options.sign != 0
    held = (options.weight * np.where(is_option, (options.sign - side) / 2, 1.0))[:, None]
    floating, fixed = rows_of((options.swaps.floating, options.swaps.fixed), which)
    swaps = [held_by_row(floating, held, 0.0, 0), held_by_row(fixed, -held, -held * options.strike[:, None], 0)]
    return altered(options, sign=np.full(which.size, side), weight=options.weight * is_option), swaps
