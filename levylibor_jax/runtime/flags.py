"""Terms that are true or false. Each is static, so one holds for all the trades of an array."""

import reprlib
from typing import Any

import equinox as eqx

from levylibor_jax.runtime.values import concrete
from levylibor_jax.support.errors import InputError


def _as_flag(name: str, value: Any) -> bool:
    try:
        known = concrete(value)
    except (TypeError, ValueError):  # a ragged list, or one of traced values
        known = None
    if known is None or known.size != 1 or known.item() not in (True, False):
        raise InputError(
            f"{name} is {reprlib.repr(value):.60}; give True or False. For trades of both kinds, "
            "put a product of each in a Book."
        )
    return bool(known.item())


def flag_field(name: str, *, default: bool | None, kw_only: bool = False) -> Any:
    def convert(value: Any) -> bool | None:
        return None if value is None and default is None else _as_flag(name, value)

    return eqx.field(static=True, converter=convert, default=default, kw_only=kw_only)
