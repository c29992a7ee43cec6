"""What the two fast engines have in common."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.model.libor import LevyLiborModel


class FastMethod(eqx.Module):
    """Prices in two stages: a smile for each swap rate, which is dear, and then strikes, which are cheap."""

    @abc.abstractmethod
    def _smile(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> Any:
        """A pytree that describes the distribution of one swap's rate."""

    def _quoted(self, model: LevyLiborModel, swap: Underlying, now: Array | float) -> tuple[Array, Array, Any]:
        """What values are per unit of, the rate that moneyness counts from, and the smile."""
        return swap.annuity, swap.rate, self._smile(model, swap, now)

    @abc.abstractmethod
    def _value(self, smiles: Any, which: Array, moneyness: Array, sign: Array) -> Array:
        """Values per unit of annuity, from stacked smiles. `moneyness` is strike minus forward rate."""

    @abc.abstractmethod
    def _workspace(self, model: LevyLiborModel, one_rate: bool) -> int:
        """Roughly how many numbers one smile holds while it is being built."""

    def _is_slow_off_the_grid(self, model: LevyLiborModel) -> bool:
        """Whether, for traced dates, it pays to compile the case of the model's own rates too."""
        return False

    def _engine(self) -> "FastMethod":
        """The method without any marks."""
        return self

    def _smoothed(self) -> "FastMethod":
        """The method to differentiate in the strike, which would magnify the rounding of any quotes."""
        return self

    def _vol_ratio(self, smile: Any) -> Array | float:
        """The marked vol over the model's, at the money of one smile."""
        return 1.0
