"""A resolved product."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from levylibor_jax.claims.linear import Futures, Linear, LinearLeg
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.rights import Exercises
from levylibor_jax.claims.scripts import Script
from levylibor_jax.runtime.values import is_traced
from levylibor_jax.support.arrays import AnyArray


class FixedLeg(NamedTuple):
    """What gives a trade's forward rate."""

    rate: Float[AnyArray, "*trade"]  # a simple one
    annuity: LinearLeg  # the leg at a rate of 1
    years: Float[AnyArray, "*trade"] | None = None  # if the rate that is quoted compounds yearly over its one period


@dataclasses.dataclass(frozen=True)
class Claim:
    """An array of trades, each worth the sum of its parts. An absent part compiles nothing."""

    shape: tuple[int, ...]
    linear: Linear | None = None
    options: tuple[Options, ...] = ()
    scripts: tuple[Script, ...] = ()
    rights: tuple[Exercises, ...] = ()  # one for each trade, in row-major order
    settlement: str | None = None  # of its options, if they are rights to a whole swap; or of rights that pay cash
    has_spread_option: bool = False
    futures: Futures | None = None
    fixed_leg: FixedLeg | None = None  # the first, if there is one
    # What has become of each trade, such as "matured". It is empty for one that is as it was booked.
    statuses: np.ndarray | str = ""
    # False for trades that have failed a check which tracing put off.
    passed: Bool[AnyArray, "*trade"] | bool = True

    @property
    def horizon(self) -> float:
        """The last time that any of its trades reads the curves at. A payoff of the whole path has none."""
        if any(script.observed is None for script in self.scripts) or is_traced(vars(self)):
            return math.inf
        parts = (self.linear, self.options, self.rights, self.futures, [script.observed for script in self.scripts])
        leaves = jax.tree.leaves_with_path(parts)
        times = (leaf for path, leaf in leaves if getattr(path[-1], "name", None) in ("end", "pay", "time"))
        return max((float(np.max(leaf, initial=0.0)) for leaf in times), default=0.0)
