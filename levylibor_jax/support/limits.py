"""The sizes past which input is refused."""

from levylibor_jax.support.errors import InputError

MAX_FILE_BYTES = 100_000_000
MAX_CELLS = 5_000_000
MAX_UNPACKED_BYTES = 200_000_000
MAX_ROWS = 250_000
MAX_QUOTES = 200_000
MAX_RESIDUAL_KNOTS = 2_000_000
MAX_TRADES = 200_000
MAX_RATES = 600
MAX_PERIODS = 2_048
MAX_FACTORS = 32
MAX_PILLARS = 50_000
MAX_PAR_RATES = 500
MAX_SIMULATED_OPTIONS = 500_000
MAX_SIMULATED_STEPS = 10_000_000
MAX_EXERCISE_DATES = 600
MAX_OBSERVATIONS = 50_000
MAX_DAILY_FIXINGS = 20_000_000
MAX_TABULATED_TRADES = 5_000
MAX_CALLABLES = 10_000
MAX_PILOT_NODES = 20_000_000
MAX_PATH_NUMBERS = 250_000_000


def check_size(what: str, count: int, limit: int, mend: str) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} is over the limit of {limit:,}; {mend}.")
