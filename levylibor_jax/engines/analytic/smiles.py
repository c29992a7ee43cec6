"""The smiles of many swaps: all in one program, or a block at a time in programs that all kinds of trade share.

A smile is the dear part of a price, to compile as well as to run. So the host takes it in stages: coupons to
underlyings, those to the engine's smiles, and those to values. A gradient goes back through the same stages.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.claims.swap_blocks import (
    LARGE_BLOCK,
    SMALL_BLOCK,
    flagged_like,
    map_swap_blocks,
    prepare_pulling_to_rates,
    pulled_to_rates,
    swap_block,
    underlyings_in,
)
from levylibor_jax.claims.swaps import Swaps
from levylibor_jax.claims.underlying import Underlying, map_underlyings
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.gradient import Gradient
from levylibor_jax.model.between import is_one_rate
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import gradient_from, with_dates_held, with_every_loading
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.model.steps import has_steady_jumps
from levylibor_jax.model.term_structure import grid_only
from levylibor_jax.runtime.batches import map_in_batches
from levylibor_jax.runtime.blocks import added, places_of, row_blocks, with_zero_rows
from levylibor_jax.runtime.programs import block_program
from levylibor_jax.runtime.threads import on_threads
from levylibor_jax.runtime.values import rows_of, to_host
from levylibor_jax.runtime.workspace import workspace
from levylibor_jax.support.arrays import Tree, altered, rounded_up

SMILE_WORKSPACE = 2**20
_SHARED_PANELS = 4


def smiles_of(model: LevyLiborModel, swaps: Swaps | Underlying, method: FastMethod, now: Array | float = 0.0) -> tuple:
    """Each swap's annuity, rate and smile, inside one program."""

    def smiles(one_rate: bool) -> tuple:
        batch = max(1, SMILE_WORKSPACE // method._workspace(model, one_rate))
        each = altered(swaps, one_rate=one_rate)
        return map_underlyings(lambda swap: method._quoted(model, swap, now), model, each, batch)

    if swaps.one_rate is not None or not isinstance(swaps, Swaps) or not method._is_slow_off_the_grid(model):
        return smiles(bool(swaps.one_rate))
    on_grid = is_one_rate(model.tenor, swaps.floating.start[:, 0], swaps.floating.end[:, 0]) | ~swaps.needed
    return jax.lax.cond(jnp.all(on_grid), lambda: smiles(True), lambda: smiles(False))


class _WithKnownSmile(FastMethod):
    """An engine, for one swap whose smile it has already worked out."""

    engine: FastMethod
    smile: Any

    def _smile(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> Any:
        return self.smile

    def _value(self, smiles: Any, which: Array, moneyness: Array, sign: Array) -> Array:
        return self.engine._value(smiles, which, moneyness, sign)

    def _workspace(self, model: LevyLiborModel, one_rate: bool) -> int:
        return 1


def _engine_in(method: FastMethod) -> FastMethod:
    """Marks and replications each wrap a `method`."""
    return _engine_in(method.method) if hasattr(method, "method") else method


def _solved(method: FastMethod, smile: Any) -> FastMethod:
    if hasattr(method, "method"):
        return altered(method, method=_solved(method.method, smile))
    return _WithKnownSmile(method, smile)


class SmileBlock(NamedTuple):
    """Stacked underlyings with the engine's smiles. Spreads have none, as each needs several."""

    swaps: Underlying
    smiles: Any

    def map(
        self, function: Callable[[Underlying, FastMethod], Tree], method: FastMethod, batch: int | None = None
    ) -> Tree:
        """A function of each swap, and of the method with that swap's smile in the place of its engine."""

        def of_swap(block: SmileBlock) -> Tree:
            return function(block.swaps, method if block.smiles is None else _solved(method, block.smiles))

        return map_in_batches(of_swap, self, batch or len(self.swaps.expiry))

    def uncorrected(self) -> "SmileBlock":
        """With the frozen model's smiles, in the same shapes, so that they need no program of their own."""
        return self._replace(smiles=self.smiles and to_host(self.smiles).uncorrected())

    def quoted(self, model: LevyLiborModel | None, method: FastMethod, now: Array | float) -> tuple:
        """Each swap's annuity, rate and smile. Only a replication of a later payment reads the model."""
        return self.map(lambda swap, solved: solved._quoted(model, swap, now), method)  # type: ignore[arg-type]


def _is_spread(swaps: Swaps | Underlying) -> bool:
    return swaps.payment is not None and swaps.payment.minus is not None


def without_settlement(swaps: Underlying) -> Underlying:
    return altered(swaps, cash=None, payment=None, averaging=None)


@block_program("swaps", SMALL_BLOCK, is_light=False)
def _smiles(model: LevyLiborModel, swaps: Underlying, engine: FastMethod, now: Array) -> Any:
    return jax.vmap(lambda swap: engine._smile(model, swap, now))(swaps)


@block_program("swaps", SMALL_BLOCK, is_light=False)
def _smiles_pulled_back(
    model: LevyLiborModel, swaps: Underlying, engine: FastMethod, now: Array, cotangent: Any
) -> tuple[LevyLiborModel, Underlying, Array]:
    def smiles(model: LevyLiborModel, swaps: Underlying, now: Array) -> Any:
        return _smiles(with_dates_held(model), with_dates_held(swaps), engine, now)

    _, pull_back = eqx.filter_vjp(smiles, model, swaps, now)
    return pull_back(cotangent)


class SmileStages:
    """Takes blocks of swaps to their smiles by a method's engine, and cotangents of those back to the model."""

    def __init__(self, model: LevyLiborModel, method: FastMethod) -> None:
        self.model = for_compiling(model)
        self.method = method
        self.engine = _engine_in(method)
        dynamics = grid_only(self.model)
        # A form that shows its jumps to be steady spares the engine most of its work.
        self.dynamics = dynamics if has_steady_jumps(dynamics) else with_every_loading(dynamics)
        self.now = np.zeros(())
        self.has_compounding = model.index is not None and model.index.overnight

    def _for_engine(self, swaps: Underlying) -> Underlying:
        """Idle panels change no smile. With them, an overnight index's swaps and caplets share their programs."""
        shares_program = self.has_compounding and not swaps.one_rate and len(swaps.expiry) <= SMALL_BLOCK
        return altered(without_settlement(swaps), panels=max(swaps.panels, _SHARED_PANELS * shares_program))

    def large_block(self, swaps: Swaps | Underlying) -> int:
        room = SMILE_WORKSPACE // self.method._workspace(self.dynamics, bool(swaps.one_rate))
        return min(LARGE_BLOCK, rounded_up(room + 1) // 2)

    def with_smiles(self, swaps: Underlying) -> SmileBlock:
        if _is_spread(swaps):
            return SmileBlock(swaps, None)
        return SmileBlock(swaps, _smiles(self.dynamics, self._for_engine(swaps), self.engine, self.now))

    def map(self, function: Callable[[SmileBlock], Tree], swaps: Swaps | Underlying) -> Tree:
        """A function of blocks, for all the swaps."""
        large = self.large_block(swaps)
        return map_swap_blocks(lambda block: function(self.with_smiles(block)), self.model, swaps, large)

    def prepare_pulling_back(self, block: Swaps, smiles: SmileBlock) -> None:
        """Cotangents have the shapes of their values, so their programs can compile beside the last stage's."""
        if smiles.smiles is not None:
            _smiles_pulled_back.prepare(
                self.dynamics, self._for_engine(smiles.swaps), self.engine, self.now, smiles.smiles
            )
        prepare_pulling_to_rates(self.model, block, smiles.swaps)

    def pulled_back(self, block: Swaps, swaps: Underlying, cotangent: SmileBlock) -> Gradient:
        """Take a cotangent of one block back to the model. `swaps` are the block's underlyings."""
        in_swaps = flagged_like(swaps, to_host(cotangent.swaps))
        in_dynamics, ageing = None, 0.0
        if cotangent.smiles is not None:
            terms = (self.dynamics, self._for_engine(swaps), self.engine, self.now)
            in_dynamics, through_smiles, ageing = to_host(_smiles_pulled_back(*terms, cotangent.smiles))
            in_swaps = eqx.apply_updates(in_swaps, flagged_like(swaps, through_smiles))
        in_rates = pulled_to_rates(self.model, block, in_swaps)
        return Gradient.exact(0.0, gradient_from(self.model, in_rates, in_dynamics), ageing)

    def gradient(self, swaps: Swaps, cotangent: SmileBlock) -> Gradient:
        """Take a cotangent of all the swaps' smiles back to the model. Most of it is often 0."""
        cotangent = to_host(cotangent)
        rows = places_of(np.any([np.any(x.reshape(len(x), -1) != 0, 1) for x in jax.tree.leaves(cotangent)], 0))
        size = workspace().rows_in_a_block(rows.size, SMALL_BLOCK, self.large_block(swaps))

        def of_block(block_rows: np.ndarray) -> Gradient:
            block: Any = swap_block(swaps, block_rows, size)
            own_cotangent = with_zero_rows(rows_of(cotangent, block_rows), size)
            return self.pulled_back(block, underlyings_in(self.model, block), own_cotangent)

        return added(on_threads(of_block, row_blocks(rows, size)))
