"""A model's residuals to some quotes, and how they move with those quotes and with the model."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.smiles import SmileBlock, SmileStages
from levylibor_jax.engines.gradient import Gradient
from levylibor_jax.market.placement import Placement
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.market.screening import STAND_IN_VOL
from levylibor_jax.marks.method import Marked
from levylibor_jax.marks.quoted_options import (
    PricedSwaps,
    QuotedFamily,
    QuotedKind,
    QuotedOptions,
    QuotedVols,
    market_values,
    market_vegas,
    priced_options,
    quoted_kind,
    vols_for,
)
from levylibor_jax.marks.residual_layout import CapletLayout, SwaptionLayout, caplet_layout, swaption_layout
from levylibor_jax.marks.residual_solver import caplet_residuals, swaption_residuals
from levylibor_jax.marks.residuals import Residuals
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import with_dates_held
from levylibor_jax.runtime.blocks import added
from levylibor_jax.runtime.compiler_options import QUICK
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import to_host
from levylibor_jax.support.arrays import safe_divide

_KINDS = {"swaptions": ("swaption",), "caplets": ("cap", "caplet")}
# Where there are caps, a swaption must be this much longer than a caplet to have a residual of its own.
_LONGER = 1 / 12


class _ResidualLayouts(NamedTuple):
    swaptions: SwaptionLayout | None
    caplets: CapletLayout | None
    shortest_swaption: Float[np.ndarray, ""]


class NormalTerms(NamedTuple):
    vol: Float[np.ndarray, " quote"]
    ratio: Float[np.ndarray, " quote"]  # the quote's move for a unit move of that vol
    distance: Float[np.ndarray, " quote"]  # from the money, in standard deviations


@dataclasses.dataclass(frozen=True, eq=False)
class Marks:
    """Each dict has an entry for the swaptions and one for the caplets, if they are quoted."""

    quotes: Quotes
    used: Bool[np.ndarray, " quote"]
    engine: FastMethod
    kinds: dict[str, QuotedKind]
    options: dict[str, QuotedOptions]
    blocks: dict[str, list[SmileBlock]]
    swaps: dict[str, list[PricedSwaps]]
    layout: _ResidualLayouts
    # What is added to each quoted vol to rid it of an arbitrage. Derivatives hold it fixed.
    moves: Float[np.ndarray, " quote"]

    @property
    def vols(self) -> dict[str, QuotedVols]:
        return {name: _vols_of(self.quotes, self.used, kind, self.moves) for name, kind in self.kinds.items()}

    @functools.cached_property
    def method(self) -> Marked:
        return Marked(self.engine, _solved(self.layout, self.options, self.vols))

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(self.quotes.labels)

    @functools.cached_property
    def in_normal_terms(self) -> NormalTerms:
        vols = self.vols
        found = {name: _in_normal_terms(family, vols[name]) for name, family in self.options.items()}
        return NormalTerms(*(self.by_quote({name: by_row[row] for name, by_row in found.items()}) for row in range(3)))

    @functools.cached_property
    def misses(self) -> Float[np.ndarray, " quote"]:
        """Each quote's mark less its moved vol, to first order."""
        terms = (self.swaps, self.options, self.vols)
        found = {
            name: _misses(kind.families, *(term[name] for term in terms), self.method)
            for name, kind in self.kinds.items()
        }
        return self.by_quote(found)

    def with_model(self, model: LevyLiborModel) -> "Marks":
        """For a small move of the model, with the same moves and mends."""
        priced: dict[str, Any] = _priced_by(model, self.kinds, self.engine)
        return dataclasses.replace(self, **priced)

    def with_vols(self, vols: Float[np.ndarray, " quote"]) -> "Marks":
        return dataclasses.replace(self, quotes=self.quotes.with_vols(vols))

    def by_quote(self, values: dict[str, Array]) -> Float[np.ndarray, " quote"]:
        """From an array for some kinds. It is 0 for a quote that is not used."""
        return _by_quote(self.kinds, values, self.used)

    def prepare_pulling_back(self) -> None:
        """Have the programs of the next two methods compile in the background."""
        _pulled_back.prepare(self.layout, self.options, self.vols, self.method.residuals)
        for name, kind in self.kinds.items():
            cotangent = eqx.filter(self.options[name], eqx.is_inexact_array)
            _in_blocks.prepare(kind.families, self.blocks[name], self.engine, cotangent)

    def pulled_to_vols(self, cotangent: Residuals) -> Float[np.ndarray, " quote"]:
        """Take a cotangent of the residuals back to the quoted vols."""
        return self.by_quote(_pulled_back(self.layout, self.options, self.vols, cotangent)[1])

    def pulled_to_model(self, model: LevyLiborModel, cotangent: Residuals) -> Gradient:
        """The same back to the model, as the residuals move to keep the quotes matched."""
        in_options = _pulled_back(self.layout, self.options, self.vols, cotangent)[0]
        stages = SmileStages(model, self.engine)
        terms = []
        for name, kind in self.kinds.items():
            in_blocks, ageing = _in_blocks(kind.families, self.blocks[name], self.engine, in_options[name])
            gradient = added(
                stages.gradient(family.swaps, block) for family, block in zip(kind.families, in_blocks, strict=True)
            )
            terms.append(gradient._replace(ageing=gradient.ageing + np.asarray(ageing)))
        return added(terms)


def _vols_of(quotes: Quotes, used: np.ndarray, kind: QuotedKind, moves: np.ndarray | float = 0.0) -> QuotedVols:
    columns = (np.where(used, quotes.vol + moves, STAND_IN_VOL), quotes.vol_type == "black", quotes.shift)
    return QuotedVols(*(x[kind.rows] for x in columns))


def _by_quote(kinds: dict[str, QuotedKind], values: dict[str, Array], used: np.ndarray) -> np.ndarray:
    column = np.zeros(used.size)
    for name, of_kind in values.items():
        rows, first = np.unique(kinds[name].rows, return_index=True)
        column[rows] = np.asarray(of_kind)[first]
    return np.where(used, column, 0.0)


def _kinds_of(quotes: Quotes, used: np.ndarray, placement: Placement) -> tuple[dict[str, QuotedKind], np.ndarray]:
    """With those of the quotes that are used and have a place."""
    placed = placement.reason == ""
    chosen = {name: np.isin(quotes.kind, kinds) & placed for name, kinds in _KINDS.items()}
    kinds = {name: quoted_kind(quotes, placement, rows) for name, rows in chosen.items() if used[rows].any()}
    return kinds, used & placed


def vols_by(
    model: LevyLiborModel, quotes: Quotes, used: Bool[np.ndarray, " quote"], placement: Placement, method: FastMethod
) -> Float[np.ndarray, " quote"]:
    """The vol, of each quote's own type, that a method gives it. It is 0 for one that is not used or has no place."""
    kinds, used = _kinds_of(quotes, used, placement)
    vols = {}
    for name, kind in kinds.items():
        options, _ = _priced(kind.families, _blocks_of(model, kind, method), method)
        vols[name] = _own_vols(options, _vols_of(quotes, used, kind))
    return _by_quote(kinds, vols, used)


def marks_of(
    model: LevyLiborModel, quotes: Quotes, used: Bool[np.ndarray, " quote"], placement: Placement, engine: FastMethod
) -> Marks:
    """They have yet to be mended. Quotes that are not used are priced too, so that shapes stay from day to day."""
    kinds, used = _kinds_of(quotes, used, placement)
    priced = _priced_by(model, kinds, engine)
    layout = _layout_of(priced["options"], {name: used[kind.rows] for name, kind in kinds.items()})
    return Marks(quotes, used, engine, kinds, layout=layout, moves=np.zeros(used.size), **priced)


def _priced_by(model: LevyLiborModel, kinds: dict[str, QuotedKind], engine: FastMethod) -> dict[str, dict]:
    """The fields of `Marks` that depend on the model."""
    blocks = {name: _blocks_of(model, kind, engine) for name, kind in kinds.items()}
    found = {name: _priced(kind.families, blocks[name], engine) for name, kind in kinds.items()}
    options = {name: to_host(of_kind) for name, (of_kind, _) in found.items()}
    return {"blocks": blocks, "options": options, "swaps": {name: of_kind for name, (_, of_kind) in found.items()}}


def _blocks_of(model: LevyLiborModel, kind: QuotedKind, method: FastMethod) -> list[SmileBlock]:
    stages = SmileStages(model, method)
    return [stages.map(lambda block: block, family.swaps) for family in kind.families]


def _layout_of(options: dict[str, QuotedOptions], used: dict[str, np.ndarray]) -> _ResidualLayouts:
    caplets = caplet_layout(options["caplets"], used["caplets"]) if "caplets" in options else None
    if "swaptions" in options:
        lengths = np.ravel(options["swaptions"].swap.length)
        longer = used["swaptions"] & (lengths > (0.0 if caplets is None else caplets.buckets.period + _LONGER))
        if longer.any():
            return _ResidualLayouts(swaption_layout(options["swaptions"], longer), caplets, lengths[longer].min())
    return _ResidualLayouts(None, caplets, np.zeros(()))


@program(effort=QUICK)
def _priced(
    families: tuple[QuotedFamily, ...], blocks: list[SmileBlock], method: FastMethod
) -> tuple[QuotedOptions, list[PricedSwaps]]:
    return priced_options(families, blocks, method, 0.0)


@program(effort=QUICK)
def _solved(layout: _ResidualLayouts, options: dict[str, QuotedOptions], vols: dict[str, QuotedVols]) -> Residuals:
    market = {name: market_values(of_kind, vols[name]) for name, of_kind in options.items()}
    return Residuals(
        layout.swaptions and swaption_residuals(layout.swaptions, options["swaptions"], market["swaptions"]),
        layout.caplets and caplet_residuals(layout.caplets, options["caplets"], market["caplets"]),
        layout.shortest_swaption,
    )


@program(effort=QUICK)
def _misses(
    families: tuple[QuotedFamily, ...],
    swaps: list[PricedSwaps],
    options: QuotedOptions,
    vols: QuotedVols,
    marked: Marked,
) -> Float[Array, " quote"]:
    values = []
    first = 0
    for family, underlyings in zip(families, swaps, strict=True):
        smiles = jax.vmap(marked.with_residual)(underlyings.smiles, underlyings.swap)
        count, width = family.which.shape
        block = (slice(first, first + count), slice(width))
        moneyness = (options.strike - options.rate)[block]
        value = marked._value(smiles, family.which, moneyness, jnp.where(moneyness >= 0, 1.0, -1.0))
        values.append(jnp.sum(options.weight[block] * value, -1))
        first += count
    return safe_divide(jnp.concatenate(values) - market_values(options, vols), market_vegas(options, vols))


@program(effort=QUICK)
def _pulled_back(
    layout: _ResidualLayouts, options: dict[str, QuotedOptions], vols: dict[str, QuotedVols], cotangent: Residuals
) -> tuple[dict[str, QuotedOptions], dict[str, Array]]:
    def value(moved: tuple) -> Array:
        return _inner(_solved(layout, *moved), cotangent)

    in_options, in_vols = eqx.filter_grad(value)((options, vols))
    return in_options, {name: of_kind.vol for name, of_kind in in_vols.items()}


@program(effort=QUICK)
def _in_blocks(
    families: tuple[QuotedFamily, ...], blocks: list[SmileBlock], method: FastMethod, cotangent: QuotedOptions
) -> tuple[list[SmileBlock], Array]:
    def value(moved: tuple[list[SmileBlock], Array]) -> Array:
        blocks, now = moved
        options, _ = priced_options(families, with_dates_held(blocks), method, now)
        return _inner(eqx.filter(options, eqx.is_inexact_array), cotangent)

    return eqx.filter_grad(value)((blocks, jnp.zeros(())))


@program(effort=QUICK)
def _in_normal_terms(options: QuotedOptions, quoted: QuotedVols) -> tuple[Array, Array, Array]:
    normal = quoted._replace(is_black=jnp.zeros_like(quoted.is_black))
    normal = normal._replace(
        vol=jnp.where(quoted.is_black, vols_for(options, normal, market_values(options, quoted)), quoted.vol)
    )
    ratio = jnp.where(quoted.is_black, market_vegas(options, normal) / market_vegas(options, quoted), 1.0)
    root_time = jnp.max(jnp.where(options.weight > 0, options.swap.root_time, 0.0), -1)
    return normal.vol, ratio, options.offset / (normal.vol * root_time)


@program(effort=QUICK)
def _own_vols(options: QuotedOptions, quoted: QuotedVols) -> Array:
    return vols_for(options, quoted, options.total(options.value))


def _inner(values: tuple, cotangent: tuple) -> Array:
    return jnp.sum(jnp.array(jax.tree.leaves(jax.tree.map(jnp.vdot, values, cotangent))))
