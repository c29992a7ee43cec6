"""A model whose zero rates have moved."""

import numpy as np
from jaxtyping import Float

from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.runtime.values import to_device, to_host
from levylibor_jax.support.arrays import altered


def with_rates_moved(
    model: LevyLiborModel, moves: float | Float[np.ndarray, " date"], *, shift_follows: bool = False
) -> LevyLiborModel:
    """The zero rates of all its curves rise by `moves` to the tenor dates, and log-linearly between those.

    If the `shift_follows`, it falls as far as the forwards rise, so that a parallel move leaves the normal vols.
    The curves stay as they are, since they only shape the rates within a period.
    """
    if not np.any(moves):
        return model
    known = to_host(model)
    logs = moves * known.tenor
    growth = np.exp(np.diff(logs))
    forwards = ((1 + known.accruals * known.forwards) * growth - 1) / known.accruals
    changes = {"forwards": forwards, "spreads": known.spreads * growth, "discount": known.discount * np.exp(-logs[0])}
    if shift_follows:
        changes["shift"] = known.shift - np.min(forwards - known.forwards)
    if known.flat_vol_above is not None and forwards.max() > known.flat_vol_above:
        changes["flat_vol_above"] = np.asarray(forwards.max())  # the fast engines need today's rates under it
    return altered(model, **to_device(changes))
