"""What a user should know of some marks: the quotes that they miss, and where their smiles have a negative density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.engines.marking.method import Marked, MarkedSmile
from levylibor_jax.market.marks import Marks
from levylibor_jax.market.quoted_options import (
    PricedSwaps,
    QuotedFamily,
    QuotedOptions,
    QuotedVols,
    market_values,
    market_vegas,
)
from levylibor_jax.market.quotes import ON_CMS
from levylibor_jax.market.screening import some_of
from levylibor_jax.support.arrays import BP, joined, safe_divide
from levylibor_jax.support.compiler_options import QUICK
from levylibor_jax.support.programs import program

_MATCHED = 0.01 * BP
_PROBES = np.linspace(-3, 3, 301)  # in standard deviations
# Of a density in those units, whose peak is about 0.4.
_NEGATIVE = -0.002
_NAMED = 4


class _Checks(NamedTuple):
    misses: Float[Array, " quote"]  # in the quote's own vol
    least_density: Float[Array, " swap"]
    moneyness: Float[Array, " swap"]  # at which it is least


@program(effort=QUICK)
def _checks(
    families: tuple[QuotedFamily, ...],
    swaps: list[PricedSwaps],
    options: QuotedOptions,
    vols: QuotedVols,
    marked: Marked,
) -> _Checks:
    values = []
    densities = []
    first = 0
    for family, own in zip(families, swaps, strict=True):
        smiles = MarkedSmile(own.smiles, jax.vmap(marked.residuals.smile_of)(own.swap))
        count, width = family.which.shape
        block = (slice(first, first + count), slice(width))
        moneyness = (options.strike - options.rate)[block]
        value = marked._value(smiles, family.which, moneyness, jnp.where(moneyness >= 0, 1.0, -1.0))
        values.append(jnp.sum(options.weight[block] * value, -1))
        densities.append(_least_densities(marked, smiles, family.swaps.needed))
        first += count
    misses = safe_divide(jnp.concatenate(values) - market_values(options, vols), market_vegas(options, vols))
    return _Checks(misses, *joined(densities))


def _least_densities(marked: Marked, smiles: MarkedSmile, needed: Array) -> tuple[Array, Array]:
    """Of each swap, by butterflies, and the moneyness at which that is."""
    each = jnp.arange(needed.size)[:, None]
    call = jnp.ones(())
    deviation = np.sqrt(2 * np.pi) * marked.method._value(smiles.model, each, jnp.zeros(each.shape), call)
    butterflies = jnp.diff(marked._value(smiles, each, deviation * _PROBES, call), 2)
    density = safe_divide(butterflies, deviation * (_PROBES[1] - _PROBES[0]) ** 2)
    density = jnp.where(needed[:, None] & (deviation > 0), density, 0.0)
    return jnp.min(density, -1), deviation[:, 0] * jnp.asarray(_PROBES)[1 + jnp.argmin(density, -1)]


def _time_label(years: float) -> str:
    return tenor_label(max(round(12 * years), 1) / 12) if years < 2 else f"{round(4 * years) / 4:g}Y"


def _negative_densities(kind: str, swaps: list[PricedSwaps], checks: _Checks) -> list[str]:
    places = jax.tree.map(lambda *x: np.concatenate(x), *(own.swap for own in swaps))
    rows = np.argsort(checks.least_density)[: np.sum(checks.least_density < _NEGATIVE)]

    def name(row: int) -> str:
        expiry = _time_label(places.expiry[row])
        if kind == "caplets":
            return f"{expiry} near {places.index_rate[row] + checks.moneyness[row]:.2%}"
        return f"{expiry}x{_time_label(places.length[row])} near ATM{checks.moneyness[row] / BP:+.0f}bp"

    if not rows.size:
        return []
    return [
        f"The marked smile has a negative density for {rows.size} quoted {kind}, worst at "
        f"{', '.join(map(name, rows[:_NAMED]))}. It follows each quote, so digitals and narrow butterflies there "
        "carry the quotes' noise."
    ]


def notes_on(marks: Marks) -> list[str]:
    vols = marks.vols
    checks = {
        name: jax.device_get(_checks(kind.families, marks.swaps[name], marks.options[name], vols[name], marks.method))
        for name, kind in marks.kinds.items()
    }
    notes = [note for name, own in checks.items() for note in _negative_densities(name, marks.swaps[name], own)]
    missed = ~(np.abs(marks.by_quote({name: own.misses for name, own in checks.items()})) <= _MATCHED)
    if missed.any():
        notes.append(f"No mark can match these quotes together with the others: {some_of(marks.quotes, missed)}.")
    if (on_cms := np.isin(marks.quotes.kind, ON_CMS)).any():
        notes.append(f"Marks follow the caps and swaptions, and do not match {some_of(marks.quotes, on_cms)}.")
    return notes
