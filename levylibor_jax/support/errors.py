"""The library's one exception and one warning."""


class InputError(ValueError):
    """An input cannot be used. The message names the value and the mend."""


class AccuracyWarning(UserWarning):
    """A result was computed but may be wrong. The message says why."""


class TradeError(InputError):
    """One trade of an array cannot be priced. `trade` is its flat position."""

    def __init__(self, message: str, trade: int = 0) -> None:
        super().__init__(message)
        self.trade = trade
