"""A resolved product."""

import dataclasses

from jaxtyping import Bool, Float

from levylibor_jax.claims.linear import Linear, LinearLeg
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.rights import Exercises
from levylibor_jax.claims.scripts import Script
from levylibor_jax.support.arrays import AnyArray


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
    # The first fixed leg, if there is one: its rate, and the leg at a rate of 1.
    fixed_rate: Float[AnyArray, "*trade"] | None = None
    annuity: LinearLeg | None = None
    # False for trades that have failed a check which tracing put off.
    passed: Bool[AnyArray, "*trade"] | bool = True
