"""Options as one flat list in the order of their swaps, which the host takes through `SmileStages`.

No program then depends on how many trades there are, or on whether they are caps, swaptions or hedges.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swap_blocks import SMALL_BLOCK, swap_block, underlyings_in, unflagged
from levylibor_jax.claims.swaps import Swaps
from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.replication.settlement import method_for, replicates
from levylibor_jax.engines.analytic.smiles import SmileBlock, SmileStages
from levylibor_jax.engines.gradient import Gradient
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import gradient_from, with_dates_held
from levylibor_jax.model.term_structure import rates_only
from levylibor_jax.runtime.blocks import added, block_at, places_of, row_blocks, stacked, with_zero_rows
from levylibor_jax.runtime.programs import block_program
from levylibor_jax.runtime.progress import Progress
from levylibor_jax.runtime.threads import on_threads
from levylibor_jax.runtime.values import to_host
from levylibor_jax.runtime.workspace import workspace
from levylibor_jax.support.arrays import AnyArray, Tree, rounded_up, take_each

# Options in one call.
_FEW_STRIKES = 64
_MANY_STRIKES = 2048
_MANY_REPLICATED = 256
# The smiles of up to this many swaps are kept, at a few kB each.
_KEPT_SMILES = 4096


class _Strikes(NamedTuple):
    which: Int[AnyArray, " option"]  # of the block's swaps
    strike: Float[AnyArray, " option"]
    sign: Float[AnyArray, " option"]


class _Group(NamedTuple):
    """A block of swaps, and the options on them."""

    swaps: Int[np.ndarray, " swap"]
    options: Int[np.ndarray, " option"]


class _ValueCotangents(NamedTuple):
    value: Array
    dynamics: LevyLiborModel | None
    block: SmileBlock
    method: FastMethod
    ageing: Array


@block_program("strikes", _FEW_STRIKES)
def _unit_values(
    model: LevyLiborModel | None, block: SmileBlock, method: FastMethod, now: Array, strikes: _Strikes
) -> Float[Array, " option"]:
    annuity, rate, smiles = block.quoted(model, method, now)
    annuity, rate = take_each([annuity, rate], strikes.which)
    return annuity * method._value(smiles, strikes.which, strikes.strike - rate, strikes.sign)


@block_program("strikes", _FEW_STRIKES)
def _value_cotangents(
    model: LevyLiborModel | None, block: SmileBlock, method: FastMethod, now: Array, strikes: _Strikes, amounts: Array
) -> _ValueCotangents:
    def total(moved: tuple) -> Array:
        return jnp.vdot(amounts, _unit_values(*with_dates_held(moved), strikes))

    value, cotangents = eqx.filter_value_and_grad(total)((model, block, method, now))
    return _ValueCotangents(value, *cotangents)


def _residuals_in(method: FastMethod) -> Any:
    """Those of a marked method, inside any replications. None if it has no marks."""
    if hasattr(method, "residuals"):
        return method.residuals
    return _residuals_in(method.method) if hasattr(method, "method") else None


class OptionBlocks:
    """Options under one model. Their smiles are worked out once, for every method that shares the `engine`."""

    def __init__(self, model: LevyLiborModel, options: Options, engine: FastMethod) -> None:
        self.options = options = to_host(options)
        settled = method_for(options, engine)
        self.stages = SmileStages(model, settled)
        places = places_of(np.broadcast_to(options.weight != 0, options.shape))
        self.places = places[np.argsort(self._at(places, options.which), kind="stable")]
        self.swaps, which = np.unique(self._at(self.places, options.which), return_inverse=True)

        self.size = workspace().rows_in_a_block(self.swaps.size, SMALL_BLOCK, self.stages.large_block(options.swaps))
        terms = (self._at(self.places, x).astype(float) for x in (options.strike, options.sign))
        self.strikes = _Strikes(which % self.size, *terms)
        edges = np.searchsorted(which, np.arange(self.size, self.swaps.size, self.size))
        self.groups = list(map(_Group, row_blocks(self.swaps, self.size), np.split(np.arange(which.size), edges)))
        most = _MANY_REPLICATED if replicates(settled) else _MANY_STRIKES
        self.strike_count = workspace().rows_in_a_block(places.size, _FEW_STRIKES, most)
        self.kept: dict[int, tuple[Any, SmileBlock]] = {}

    def _at(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, self.options.shape).flat[places]

    def _amounts(self, notional: AnyArray) -> Float[np.ndarray, " option"]:
        """How much a position holds of each option. Several trades may share one."""
        options = self.options
        held = options.weight * (np.expand_dims(notional, -1) if options.strip else notional)
        each, held = np.broadcast_arrays(np.arange(math.prod(options.shape)).reshape(options.shape), held)
        return np.bincount(each.ravel(), held.ravel())[self.places]

    def _smiles(self, group: _Group) -> tuple[Any, SmileBlock]:
        if (found := self.kept.get(group.swaps[0])) is None:
            block = swap_block(self.options.swaps, group.swaps, self.size)
            found = block, self.stages.with_smiles(underlyings_in(self.stages.model, block))
            if self.swaps.size <= _KEPT_SMILES:
                self.kept[group.swaps[0]] = found
        return found

    def _arguments(self, stages: SmileStages, smiles: SmileBlock, method: FastMethod) -> tuple:
        """For the last stage, and no more than it reads, so that more trades share it."""
        method = method_for(self.options, method)
        swaps = smiles.swaps
        if swaps.payment is not None or swaps.cash is not None:
            return stages.dynamics, smiles, method, stages.now
        return None, smiles._replace(swaps=unflagged(swaps)), method, stages.now

    def _cotangents(
        self, stages: SmileStages, group: _Group, smiles: SmileBlock, method: FastMethod, amounts: np.ndarray
    ) -> _ValueCotangents:
        arguments = self._arguments(stages, smiles, method)

        def of_options(rows: np.ndarray) -> _ValueCotangents:
            strikes = block_at(self.strikes, rows, self.strike_count)
            return _value_cotangents(*arguments, strikes, with_zero_rows(amounts[rows], self.strike_count))

        return added(map(of_options, row_blocks(group.options, self.strike_count)))

    def values(
        self, method: FastMethod, progress: Progress = None, uncorrected: bool = False
    ) -> Float[np.ndarray, "*trade"]:
        def of_group(group: _Group) -> np.ndarray:
            smiles = self._smiles(group)[1]
            arguments = self._arguments(self.stages, smiles.uncorrected() if uncorrected else smiles, method)
            blocks = row_blocks(group.options, self.strike_count)
            found = [_unit_values(*arguments, block_at(self.strikes, rows, self.strike_count)) for rows in blocks]
            return np.concatenate(to_host(found))[: group.options.size]

        values = np.zeros(self.options.shape)
        units = np.concatenate(list(on_threads(of_group, self.groups, progress)))
        values.flat[self.places] = self._at(self.places, self.options.weight) * units
        return values.sum(-1) if self.options.strip else values

    def by_swap(self, function: Callable[[SmileBlock], Tree]) -> Tree:
        """A function of blocks of smiles. A swap that no option holds gets a neighbour's result."""
        blocks = to_host(list(on_threads(lambda group: function(self._smiles(group)[1]), self.groups)))
        nearest = np.searchsorted(self.swaps[:-1], np.arange(len(self.options.swaps.expiry)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[nearest], *blocks)

    def gradient(
        self, moving: LevyLiborModel, terms: Sequence[tuple[FastMethod, AnyArray]], progress: Progress = None
    ) -> tuple[Gradient, Any]:
        """Differentiate a sum of positions, each a method and a notional, in the model as `movable` gives it.

        With it comes the cotangent of the first method's residuals, or None.
        """
        stages = SmileStages(moving, self.stages.method)
        held = [(method, self._amounts(notional)) for method, notional in terms]

        def of_group(group: _Group) -> tuple[Gradient, Any]:
            block, smiles = self._smiles(group)
            if group is self.groups[0]:
                stages.prepare_pulling_back(block, smiles)
            by_term = [self._cotangents(stages, group, smiles, *term) for term in held]
            last = added(by_term)
            gradient = stages.pulled_back(block, smiles.swaps, last.block)
            direct = gradient_from(moving, jax.tree.map(np.zeros_like, rates_only(moving)), last.dynamics)
            return added([gradient, Gradient.exact(last.value, direct, last.ageing)]), _residuals_in(by_term[0].method)

        return added(on_threads(of_group, self.groups, progress))

    def in_residuals(self, method: FastMethod, notionals: Float[np.ndarray, "position *trade"]) -> Any:
        """The cotangent of a marked method's residuals, with a first axis over some positions."""
        held = [self._amounts(notional) for notional in notionals]

        def of_group(group: _Group) -> Any:
            smiles = self._smiles(group)[1]
            return stacked(
                [
                    _residuals_in(self._cotangents(self.stages, group, smiles, method, amounts).method)
                    for amounts in held
                ]
            )

        return added(on_threads(of_group, self.groups))

    def held_options(self, notional: AnyArray) -> Iterator[Options]:
        """A position in parts, each just large enough for its group."""
        size = rounded_up(self.groups[0].swaps.size)
        held = self._amounts(notional)
        for group in self.groups:
            count = max(_FEW_STRIKES, rounded_up(group.options.size))
            swaps: Swaps | Underlying = swap_block(self.options.swaps, group.swaps, size)
            amounts = with_zero_rows(held[group.options], count)
            strikes = block_at(self.strikes, group.options, count)
            yield Options(swaps, *strikes, amounts, digital=self.options.digital)  # type: ignore[arg-type]
