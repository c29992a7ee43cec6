"""What a row of a trade table comes to: a product's keywords, ready to be batched."""

import dataclasses

from levylibor_jax.files.trades.dates import Keywords


@dataclasses.dataclass(frozen=True)
class Booking:
    """Rows with the same `product` and `shared` keywords, and the same names in `by_trade`, go in one batch."""

    product: type
    shared: Keywords
    by_trade: Keywords
    notional: float = 1.0
    cancel: Keywords | None = None  # of a `Cancellable` around it
    clean_price: float | None = None  # of a bond, whose spread is to give it
    at_the_money: bool = False  # whether its strike is an offset from there

    @property
    def is_callable(self) -> bool:
        return self.cancel is not None or bool(self.shared.keys() & {"exercise", "call_dates", "put_dates"})
