"""Named parameters, and the unbounded vector that a solver moves."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.support.errors import InputError

_AT_BOUND = 0.99


@dataclasses.dataclass(frozen=True)
class Block:
    """One named parameter: a number, or a curve with one label for each value."""

    name: str
    lower: Any
    upper: Any
    centre: Any  # where a weak prior holds it, and where a fit starts
    labels: tuple[str, ...] = ("",)
    unit: float | None = None  # what counts as a step of 1; None for a parameter that moves in logs
    roughness: Any = 0.0  # bp of error that a step of 1 between neighbours costs
    limits: tuple[float, float] = (1e-10, 1e6)  # what the model itself allows


class Space(eqx.Module):
    """Each value, or its log, is middle + half * tanh(x / half), so no step can leave the bounds.

    Bounds are arrays and not part of the structure, so changing them or fixing a parameter compiles nothing.
    """

    middle: Float[Array, " parameter"]
    half: Float[Array, " parameter"]
    unit: Float[Array, " parameter"]  # 0 for logs
    layout: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)

    def coordinates(self, x: Any) -> Any:
        xp = np if isinstance(x, np.ndarray) else jnp
        return self.middle + self.half * xp.tanh(x / xp.maximum(self.half, 1e-9))

    def bend(self, x: np.ndarray) -> np.ndarray:
        """The second derivative of each coordinate over its first."""
        half = np.maximum(self.half, 1e-9)
        return np.where(self.free, -2 * np.tanh(x / half) / half, 0.0)

    def values(self, x: Any) -> Any:
        xp = np if isinstance(x, np.ndarray) else jnp
        coordinates = self.coordinates(x)
        return xp.where(self.unit == 0, xp.exp(xp.where(self.unit == 0, coordinates, 0.0)), coordinates * self.unit)

    def named(self, flat: Any) -> dict[str, Any]:
        edges = np.cumsum([0] + [len(labels) for _, labels in self.layout])
        parts = zip(self.layout, edges, edges[1:], strict=False)
        return {name: flat[a] if labels == ("",) else flat[a:b] for (name, labels), a, b in parts}

    def position(self, values: np.ndarray, inside: float = 1e-9) -> np.ndarray:
        """The vector that gives these values, pulled just `inside` the bounds."""
        share = (_coordinates(values, self.unit) - self.middle) / np.maximum(self.half, 1e-300)
        return self.half * np.arctanh(np.clip(share, inside - 1, 1 - inside))

    @property
    def labels(self) -> list[str]:
        return [f"{name} {label}".strip() for name, labels in self.layout for label in labels]

    @property
    def free(self) -> np.ndarray:
        return np.asarray(self.half) > 0

    def at_bound(self, x: np.ndarray) -> np.ndarray:
        """Whether each free parameter is within half a percent of its range from a bound."""
        return self.free & (np.abs(self.coordinates(x) - self.middle) > _AT_BOUND * self.half)


def _coordinates(values: np.ndarray, unit: Any) -> np.ndarray:
    return np.where(unit == 0, np.log(np.maximum(values, 1e-300)), values / np.where(unit == 0, 1.0, unit))


def flatten(blocks: Sequence[Block], given: Mapping[str, Any], default: str, what: str) -> np.ndarray:
    """One value for each parameter: from `given` by name, or where that is absent or NaN, a field of the block."""
    if unknown := set(given) - {block.name for block in blocks}:
        raise InputError(f"{what} names {min(unknown)!r}; the parameters are {', '.join(b.name for b in blocks)}.")
    parts = []
    for block in blocks:
        count = len(block.labels)
        try:
            values = np.broadcast_to(np.asarray(given.get(block.name, np.nan), float), count)
        except (TypeError, ValueError):
            shapes = "a number" + (f", or {count} of them" if count > 1 else "")
            raise InputError(f"{what} gives {block.name} as {given[block.name]!r:.60}; give {shapes}.") from None
        parts.append(np.where(np.isnan(values), getattr(block, default) if default else np.nan, values))
    return np.concatenate(parts)


def space_of(blocks: Sequence[Block], bounds: Mapping[str, Any], fixed: Mapping[str, Any]) -> Space:
    for name, pair in bounds.items():
        if not isinstance(pair, Sequence) or len(pair) != 2:
            raise InputError(f"bounds gives {name} as {pair!r:.60}; give a pair (lower, upper).")
    lower = flatten(blocks, {name: pair[0] for name, pair in bounds.items()}, "lower", "bounds")
    upper = flatten(blocks, {name: pair[1] for name, pair in bounds.items()}, "upper", "bounds")
    held = flatten(blocks, fixed, "", "fixed")
    counts = [len(block.labels) for block in blocks]
    # A value that is pinned by its own block removes a redundancy, and bounds do not free it.
    pinned = flatten(blocks, {}, "lower", "") == flatten(blocks, {}, "upper", "")
    keep = np.repeat([count > 1 for count in counts], counts) & pinned
    held = np.where(np.isnan(held) & keep, flatten(blocks, {}, "lower", ""), held)
    least, most = np.repeat([block.limits for block in blocks], counts, 0).T
    names = np.repeat([block.name for block in blocks], counts)
    for index in np.flatnonzero((held < least - 1e-10) | (held > most)):
        raise InputError(
            f"{names[index]} is fixed at {held[index]:g}; it must be from {least[index]:.4g} to {most[index]:.7g}."
        )
    lower, upper = (np.where(np.isnan(held), x, held) for x in (lower, upper))
    for index in np.flatnonzero((lower > upper) | (upper < least - 1e-10) | (lower > most)):
        raise InputError(
            f"The bounds of {names[index]} are {lower[index]:g} and {upper[index]:g}; give a lower under the upper, "
            f"that reach into {least[index]:.4g} to {most[index]:.7g}."
        )
    unit = np.repeat([block.unit or 0.0 for block in blocks], counts)
    low, high = (_coordinates(np.clip(x, least, most), unit) for x in (lower, upper))
    layout = tuple((block.name, block.labels) for block in blocks)
    return Space((low + high) / 2, (high - low) / 2, unit, layout)  # type: ignore[arg-type]
