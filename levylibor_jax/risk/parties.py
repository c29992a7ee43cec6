"""The two parties to a netting set: their credit, their collateral and our funding."""

import dataclasses

import numpy as np
from jaxtyping import Float

from levylibor_jax.engines.paths.exposure.profiles import ADJUSTMENTS
from levylibor_jax.engines.paths.exposure.quadrature import Quadrature
from levylibor_jax.risk.collateral import Collateral
from levylibor_jax.risk.credit import Credit, check_credit, expected_losses
from levylibor_jax.runtime.checks import require, scalar
from levylibor_jax.support.errors import InputError


@dataclasses.dataclass(frozen=True)
class Parties:
    """All that is said of a netting set beside its trades."""

    credit: Credit | None = None
    own_credit: Credit | None = None
    collateral: Collateral | None = None
    funding_spread: float | None = None

    def __post_init__(self) -> None:
        check_credit("credit", self.credit)
        check_credit("own_credit", self.own_credit)
        if not isinstance(self.collateral, Collateral | None):
            raise InputError(f"collateral is {self.collateral!r:.60}; give Collateral(threshold, minimum_transfer).")
        if self.funding_spread is not None:
            spread = scalar("funding_spread", self.funding_spread)
            require("funding_spread", spread, lambda x: (x >= 0) & (x < 1), "give a decimal, such as 0.005 for 50 bp")

    @property
    def adjustments(self) -> list[str]:
        given = (self.credit, self.own_credit, self.funding_spread, self.funding_spread)
        return [name for name, term in zip(ADJUSTMENTS, given, strict=True) if term is not None]

    def losses(self, rule: Quadrature) -> Float[np.ndarray, "adjustment node"]:
        credits = (self.credit, self.own_credit)
        survival = np.prod([credit.survival(rule.times) for credit in credits if credit], 0)
        funding = (self.funding_spread or 0.0) * survival * np.diff(rule.edges)
        return np.stack([*(expected_losses(credit, rule.edges) for credit in credits), funding, funding])
