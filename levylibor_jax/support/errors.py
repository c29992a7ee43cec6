"""The library's one exception and one warning."""

import inspect
import itertools
import traceback
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

_PLUMBING = (__name__.partition(".")[0], "contextlib", "functools")


class InputError(ValueError):
    """An input cannot be used. The message names the value and the mend."""


class AccuracyWarning(UserWarning):
    """A result was computed but may be wrong. The message says why."""


class TradeError(InputError):
    """One trade of an array cannot be priced. `trade` is its flat position."""

    def __init__(self, message: str, trade: int = 0) -> None:
        super().__init__(message)
        self.trade = trade


def refuse_trades(refused: "np.ndarray", cause: str) -> None:
    """Raise a `TradeError` for the first trade that is flagged."""
    if refused.any():
        raise TradeError(f"{cause}.", int(refused.argmax()))


def warn(text: str) -> None:
    """Raise an `AccuracyWarning` at the user's own line."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    ours = itertools.takewhile(lambda name: name.partition(".")[0] in _PLUMBING, modules)
    warnings.warn(text, AccuracyWarning, stacklevel=len(list(ours)) + 1)
