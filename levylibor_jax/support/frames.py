"""Results as pandas tables. pandas is imported only when one is asked for."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from levylibor_jax.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def frame_of(columns: Mapping[str, Any], index: Sequence[Sequence[Any]], names: Sequence[str | None]) -> "pd.DataFrame":
    """A row for each combination of the labels in `index`. A column of None is left out."""
    try:
        import pandas as pd
    except ImportError:
        raise InputError("to_frame needs pandas; install it.") from None
    rows = pd.MultiIndex.from_product(index, names=names) if len(index) > 1 else pd.Index(index[0], name=names[0])
    filled = {name: np.ravel(column) for name, column in columns.items() if column is not None}
    if any(column.size != len(rows) for column in filled.values()):
        raise InputError(f"There are {len(index[-1])} names, but another number of trades; give one for each.")
    return pd.DataFrame(filled, rows)


def frame_by_trade(columns: Mapping[str, Any], names: Sequence[str] | None) -> "pd.DataFrame":
    """With no `names`, the trades are numbered in the order of their prices."""
    count = np.size(next(iter(columns.values())))
    return frame_of(columns, [range(count) if names is None else names], ["trade"])
