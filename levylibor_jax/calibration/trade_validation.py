"""The fast prices of any trades against simulation."""

import dataclasses
from typing import Any

import numpy as np

from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.paths.settings import MonteCarlo
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.runtime.progress import Progress
from levylibor_jax.runtime.values import to_host
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.book import Book, claims_of
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.estimating import estimate
from levylibor_jax.valuation.pricing import price


@dataclasses.dataclass(frozen=True, eq=False)
class TradeValidation:
    """What `validate` gives for a product or a book: present values, in its shape.

    Attributes:
        fast: by Fourier, spread options too.
        reliable: false where the standard error is itself in doubt.
    """

    fast: np.ndarray
    simulated: np.ndarray
    stderr: np.ndarray
    reliable: np.ndarray
    paths: int


def validate_trades(
    model: LevyLiborModel, trades: Priceable | Book, method: MonteCarlo, progress: Progress
) -> TradeValidation:
    claims = claims_of(trades, model)
    if any(claim.scripts for claim in claims):
        raise InputError("A PathPayoff has no fast price to validate; use estimate.")
    if any(claim.rights for claim in claims):
        raise InputError("A callable has no fast price to validate; check it by its bounds (--upper-bound).")
    fast = price(model, trades, Fourier(spread_options=True))
    found = estimate(model, trades, method, progress=progress)
    columns: Any = to_host((fast, found.price, found.stderr, found.reliable))
    return TradeValidation(*columns, paths=method.paths)  # type: ignore[misc]
