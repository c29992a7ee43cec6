"""Claims whose exercise has been decided, whatever today's curves would say. They keep their shapes."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Shaped

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.linear import KnownPayments, Linear
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swap_blocks import quoting_terms
from levylibor_jax.model.term_structure import TermStructure, rates_only
from levylibor_jax.support.arrays import altered

# A fee of this many times the notional settles any choice.
_DECISIVE = 2.0

ByOption = Shaped[np.ndarray, "*trade option"]


def by_option(options: Options, values: np.ndarray) -> ByOption:
    values = np.broadcast_to(values, options.shape)
    return values if options.strip else values[..., None]


def in_the_money(market: TermStructure, options: Options) -> ByOption:
    rate = np.asarray(quoting_terms(rates_only(market), options.swaps)[1])
    return by_option(options, options.sign * (rate[options.which] - np.asarray(options.strike)) > 0)


def with_swaps_entered(claim: Claim, expired: Bool[np.ndarray, "*trade"], entered: ByOption) -> Claim:
    """Settle swaptions. A swap that has been entered is the option less the opposite one."""
    (options,) = claim.options
    terms = (options.which, options.strike, options.sign, options.weight)
    which, strike, sign, weight = (by_option(options, term) for term in terms)
    expired = expired[..., None]
    pairs = {
        "which": (which, which),
        "strike": (strike, strike),
        "sign": (sign, -sign),
        "weight": (weight * (entered | ~expired), -weight * (entered & expired)),
    }
    both = altered(options, strip=True, **{name: np.concatenate(pair, -1) for name, pair in pairs.items()})
    return dataclasses.replace(claim, options=(both,))


def with_decisions(claim: Claim, decisions: Sequence[np.ndarray]) -> Claim:
    """Settle callables. Each live date has 1 if it was exercised then, and -1 if it was not.

    A large fee bars exercise. A large reward forces it, and is paid back beside the right.
    """
    rights = []
    paid_back = []
    for right, decided in zip(claim.rights, decisions, strict=True):
        rewards = np.zeros(right.fee.size)
        rewards[right.swaps.needed] = decided * _DECISIVE * max(1.0, np.abs(right.swaps.fixed.notional).max())
        opposed = right.opposed and altered(right.opposed, allowed=right.opposed.allowed & (rewards >= 0)[:, None])
        rights.append(altered(right, fee=right.fee - rewards, opposed=opposed))
        date = np.argmax(rewards)
        paid_back.append((right.fee_time[date], -right.side * max(rewards[date], 0.0)))
    payments = KnownPayments(*np.reshape(np.transpose(paid_back), (2, *claim.shape, 1)))
    linear = claim.linear or Linear(())
    linear = altered(linear, payments=(*linear.payments, payments))
    return dataclasses.replace(claim, rights=tuple(rights), linear=linear)
