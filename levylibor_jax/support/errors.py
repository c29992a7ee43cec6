"""The library's one exception and one warning."""


class InputError(ValueError):
    """An input cannot be used. The message names the value and the mend."""


class AccuracyWarning(UserWarning):
    """A result was computed but may be wrong. The message says why."""
