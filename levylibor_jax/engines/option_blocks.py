"""Options as one flat list in the order of their swaps, which the host takes through `SmileStages`.

No program then depends on how many trades there are, or on whether they are caps, swaptions or hedges.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swap_blocks import SMALL_BLOCK, swap_block, underlyings_in
from levylibor_jax.claims.swaps import Swaps
from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.marking.method import Marked, without_residuals
from levylibor_jax.engines.marking.residuals import Residuals
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.replication.settlement import method_for, replicates
from levylibor_jax.engines.smiles import SmileBlock, SmileStages, StageSlopes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import gradient_from, with_dates_held
from levylibor_jax.support.arrays import AnyArray, altered, rounded_up, take_each
from levylibor_jax.support.blocks import added, block_at, block_size, row_blocks, with_zero_rows
from levylibor_jax.support.programs import block_program
from levylibor_jax.support.progress import Progress
from levylibor_jax.support.threads import on_threads

# Options in one call.
_FEW_STRIKES = 64
_MANY_STRIKES = 2048
_MANY_REPLICATED = 256


class _Strikes(NamedTuple):
    which: Int[AnyArray, " option"]  # of the block's swaps
    strike: Float[AnyArray, " option"]
    sign: Float[AnyArray, " option"]


class _Group(NamedTuple):
    """A block of swaps, and the options on them."""

    swaps: Int[np.ndarray, " swap"]
    options: Int[np.ndarray, " option"]


class _ValueSlopes(NamedTuple):
    value: Array
    dynamics: LevyLiborModel | None
    block: SmileBlock
    method: FastMethod
    ageing: Array


class OptionSlopes(NamedTuple):
    """A total value, and its slopes."""

    value: AnyArray
    gradient: LevyLiborModel
    ageing: AnyArray
    residuals: Residuals | None  # if the method is marked


@block_program("strikes", _FEW_STRIKES)
def _unit_values(
    model: LevyLiborModel | None, block: SmileBlock, method: FastMethod, now: Array, strikes: _Strikes
) -> Float[Array, " option"]:
    annuity, rate, smiles = block.quoted(model, method, now)
    annuity, rate = take_each([annuity, rate], strikes.which)
    return annuity * method._value(smiles, strikes.which, strikes.strike - rate, strikes.sign)


@block_program("strikes", _FEW_STRIKES)
def _value_slopes(
    model: LevyLiborModel | None, block: SmileBlock, method: FastMethod, now: Array, strikes: _Strikes, amounts: Array
) -> _ValueSlopes:
    def total(moved: tuple) -> Array:
        return jnp.vdot(amounts, _unit_values(*with_dates_held(moved), strikes))

    value, slopes = eqx.filter_value_and_grad(total)((model, block, method, now))
    return _ValueSlopes(value, *slopes)


def _residuals_in(method: FastMethod) -> Residuals | None:
    if isinstance(method, Marked):
        return method.residuals
    return _residuals_in(method.method) if hasattr(method, "method") else None


class OptionBlocks:
    """Some positions in the same options. `notionals` has a first axis over the positions.

    With `gaps`, the method is marked, and slopes are those of the marks less the model's values.
    """

    def __init__(
        self,
        model: LevyLiborModel,
        options: Options,
        method: FastMethod,
        notionals: AnyArray = None,
        gaps: bool = False,
    ) -> None:
        self.options = options = jax.device_get(options)
        self.method = method_for(options, method)
        self.unmarked = method_for(options, without_residuals(method)) if gaps else None  # type: ignore[arg-type]
        self.stages = SmileStages(model, self.method)
        notionals = np.ones(1) if notionals is None else np.asarray(notionals)
        weights = [options.weight * (own[..., None] if options.strip else own) for own in notionals]
        self.shape = np.broadcast_shapes(options.shape, weights[0].shape)

        is_held = np.broadcast_to(np.any([own != 0 for own in weights], 0), self.shape)
        places = np.flatnonzero(is_held) if is_held.any() else np.zeros(1, int)
        self.places = places[np.argsort(self._at(places, options.which), kind="stable")]
        self.amounts = np.stack([self._at(self.places, own) for own in weights], -1)
        swaps, which = np.unique(self._at(self.places, options.which), return_inverse=True)

        self.size = block_size(swaps.size, SMALL_BLOCK, self.stages.large_block(options.swaps))
        terms = (self._at(self.places, x).astype(float) for x in (options.strike, options.sign))
        self.strikes = _Strikes(which % self.size, *terms)
        edges = np.searchsorted(which, np.arange(self.size, swaps.size, self.size))
        self.groups = list(map(_Group, row_blocks(swaps, self.size), np.split(np.arange(which.size), edges)))
        most = _MANY_REPLICATED if replicates(self.method) else _MANY_STRIKES
        self.strike_count = block_size(places.size, _FEW_STRIKES, most)

    def _at(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, self.shape).flat[places]

    def _smiles(self, group: _Group) -> tuple[Any, SmileBlock]:
        block = swap_block(self.options.swaps, group.swaps, self.size)
        return block, self.stages.with_smiles(underlyings_in(self.stages.model, block))

    def _arguments(self, smiles: SmileBlock, method: FastMethod) -> tuple:
        """For the last stage, and no more than it reads, so that more trades share it."""
        swaps = smiles.swaps
        if swaps.payment is not None or swaps.cash is not None:
            return self.stages.dynamics, smiles, method, self.stages.now
        compounds = swaps.panels > 0 and _residuals_in(self.method) is not None
        swaps = altered(swaps, panels=int(compounds), one_rate=False)
        return None, smiles._replace(swaps=swaps), method, self.stages.now

    def _unit_values(self, group: _Group, smiles: SmileBlock, method: FastMethod) -> np.ndarray:
        arguments = self._arguments(smiles, method)
        blocks = row_blocks(group.options, self.strike_count)
        found = [_unit_values(*arguments, block_at(self.strikes, rows, self.strike_count)) for rows in blocks]
        return np.concatenate(found)[: group.options.size]

    def _slopes(self, group: _Group, smiles: SmileBlock, method: FastMethod, position: int, sign: int) -> _ValueSlopes:
        arguments = self._arguments(smiles, method)

        def of_options(rows: np.ndarray) -> _ValueSlopes:
            amounts = with_zero_rows(sign * self.amounts[rows, position], self.strike_count)
            return _value_slopes(*arguments, block_at(self.strikes, rows, self.strike_count), amounts)

        return added(map(of_options, row_blocks(group.options, self.strike_count)))

    def values(self, progress: Progress = None) -> Float[np.ndarray, "method *trade"]:
        """Of the first position: by the method, and with `gaps` by the model too."""
        methods = [self.method] if self.unmarked is None else [self.method, self.unmarked]

        def of_group(group: _Group) -> np.ndarray:
            smiles = self._smiles(group)[1]
            return np.array([self._unit_values(group, smiles, method) for method in methods])

        values = np.zeros((len(methods), *self.shape))
        units = np.concatenate(list(on_threads(of_group, self.groups, progress)), 1)
        values.reshape(len(methods), -1)[:, self.places] = self.amounts[:, 0] * units
        return values.sum(-1) if self.options.strip else values

    def slopes(self, progress: Progress = None) -> OptionSlopes:
        """Of the first position. The model must be as `movable` gives it."""

        def of_group(group: _Group) -> tuple[_ValueSlopes, StageSlopes]:
            block, smiles = self._smiles(group)
            if group is self.groups[0]:
                self.stages.prepare_pulling_back(block, smiles)
            last = self._slopes(group, smiles, self.method, 0, 1)
            if self.unmarked is not None:
                less = self._slopes(group, smiles, self.unmarked, 0, -1)
                last = added([last, less])._replace(method=last.method)
            return last._replace(block=None), self.stages.pulled_back(block, smiles.swaps, last.block)  # type: ignore[arg-type]

        last, earlier = added(on_threads(of_group, self.groups, progress))
        in_dynamics = added(own for own in (last.dynamics, earlier.dynamics) if own is not None)
        gradient = gradient_from(self.stages.model, earlier.rates, in_dynamics)
        return OptionSlopes(last.value, gradient, last.ageing + earlier.ageing, _residuals_in(last.method))

    def slopes_in_residuals(self) -> Residuals:
        """With a first axis over the positions."""

        def of_group(group: _Group) -> Residuals:
            smiles = self._smiles(group)[1]
            found = [self._slopes(group, smiles, self.method, own, 1).method for own in range(self.amounts.shape[1])]
            return jax.tree.map(lambda *leaves: np.stack(leaves), *map(_residuals_in, found))

        return added(on_threads(of_group, self.groups))

    def held_options(self) -> Iterator[Options]:
        """The first position in parts, each just large enough for its group."""
        size = rounded_up(self.groups[0].swaps.size)
        for group in self.groups:
            count = max(_FEW_STRIKES, rounded_up(group.options.size))
            swaps: Swaps | Underlying = swap_block(self.options.swaps, group.swaps, size)
            amounts = with_zero_rows(self.amounts[group.options, 0], count)
            strikes = block_at(self.strikes, group.options, count)
            yield Options(swaps, *strikes, amounts, digital=self.options.digital)  # type: ignore[arg-type]
