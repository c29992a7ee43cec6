"""The options that give each netting set its credit and its collateral agreement."""

import dataclasses
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import levylibor_jax as ll
from levylibor_jax.cli.flag_groups import Keywords, flags_of, parse_rate
from levylibor_jax.cli.inputs import Conventions, option_in, parse_share
from levylibor_jax.cli.pricing import split
from levylibor_jax.cli.runtime import Output
from levylibor_jax.files.settings import AgreementSettings
from levylibor_jax.support.errors import InputError

_USUAL_RECOVERY = 0.4
_CREDIT = "Credit and funding"


def _credit_option(text: str) -> Any:
    return option_in(_CREDIT, text)


def _collateral_option(text: str) -> Any:
    return option_in("Collateral: each takes NAME= too", text)


def _spread(flag: str, text: str) -> float | dict[str, float]:
    if ":" not in text:
        return parse_rate(flag, text)
    points = [part.partition(":") for part in split([text])]
    if len({time for time, _, _ in points}) < len(points):
        raise InputError(f"{flag} is {text!r}; give each spread its own time, as 1Y:80bp,5Y:120bp.")
    return {time: parse_rate(flag, spread) for time, _, spread in points}


def _amount(flag: str, text: str) -> float:
    from levylibor_jax.files.sheets.cells import AMOUNT_SCALES
    from levylibor_jax.files.trades.agreements import UNLIMITED

    if text.lower() in UNLIMITED:
        return math.inf
    found = re.fullmatch(r"(-?\d*\.?\d+(?:e\d+)?) ?([a-z]*)", text.strip().lower())
    if found is None or (found[2] and found[2] not in AMOUNT_SCALES):
        raise InputError(f"{flag} is {text!r}; write an amount as 250000, 250k, 1.5m or inf.")
    return float(found[1]) * AMOUNT_SCALES.get(found[2], 1.0)


_PARSERS: dict[str, Callable[[str, str], Any]] = {
    "spread": _spread,
    "recovery": parse_share,
    "margin_period": lambda _, text: text,
    **dict.fromkeys(
        ("threshold", "own_threshold", "minimum_transfer", "own_minimum_transfer", "independent_amount"), _amount
    ),
}


def _credit(spread: float | dict[str, float], recovery: float) -> "ll.Credit":
    if isinstance(spread, dict):
        return ll.Credit(list(spread.values()), recovery, tuple(spread))
    return ll.Credit(spread, recovery)


def _fill_in(terms: dict[str, dict[str, Any]], term: str, texts: list[str]) -> None:
    """A text with no name serves each netting set that has none of its own."""
    flag = f"--{term.replace('_', '-')}"
    named = sorted((text.rpartition("=") for text in texts), key=lambda parts: not parts[0])
    if sum(not name for name, _, _ in named) > 1:
        raise InputError(f"{flag} is given twice for all netting sets; keep one.")
    for name, _, text in named:
        if name and name not in terms:
            raise InputError(f"{flag} names {name!r}, which is no netting set; they are {', '.join(terms)}.")
        if name and term in terms[name]:
            raise InputError(f"{flag} is given twice for {name}; keep one.")
        for netting_set in [name] if name else terms:
            terms[netting_set].setdefault(term, _PARSERS[term](flag, text))


@dataclasses.dataclass(frozen=True, kw_only=True)
class PartyOptions:
    netting_sets: Annotated[Path | None, _credit_option("A sheet with each set's spread, recovery and collateral.")] = (
        None
    )
    of_sheet: Annotated[Keywords, flags_of(AgreementSettings, _CREDIT)]
    spread: Annotated[
        list[str] | None, _credit_option("The counterparty's, for CVA: 120bp, or 1Y:80bp,5Y:120bp. Or NAME=120bp.")
    ] = None
    recovery: Annotated[list[str] | None, _credit_option("Its recovery rate, by default 40%. Or NAME=25%.")] = None
    own_spread: Annotated[str | None, _credit_option("Ours, for DVA.")] = None
    own_recovery: Annotated[str | None, _credit_option("Our recovery rate, by default 40%.")] = None
    funding_spread: Annotated[str | None, _credit_option("Ours, for the cost and the benefit of funding.")] = None
    threshold: Annotated[list[str] | None, _collateral_option("What they need not cover: 0, 5m or inf.")] = None
    own_threshold: Annotated[list[str] | None, _collateral_option("Ours; by default the same.")] = None
    minimum_transfer: Annotated[list[str] | None, _collateral_option("Theirs; by default 0.")] = None
    own_minimum_transfer: Annotated[list[str] | None, _collateral_option("Ours; by default the same.")] = None
    independent_amount: Annotated[list[str] | None, _collateral_option("What we hold; negative if they do.")] = None
    margin_period: Annotated[list[str] | None, _collateral_option("Of risk; by default 10BD.")] = None

    def _terms(self, output: Output, conventions: Conventions, names: list[str]) -> dict[str, dict[str, Any]]:
        from levylibor_jax.files.trades.agreements import read_agreements

        terms: dict[str, dict[str, Any]] = {name: {} for name in names}
        if self.netting_sets is not None:
            reading = conventions.reading(output, "netting-sets", dated=False)
            rows = read_agreements(AgreementSettings(self.netting_sets, **self.of_sheet, **reading))
            for name in (name for name in names if name not in rows):
                raise InputError(f"{self.netting_sets} has no row for the netting set {name!r}; add one.")
            if idle := [name for name in rows if name not in terms]:
                output.explain(f"With no trades: {', '.join(idle)}.")
            terms = {name: rows[name] for name in names}
        for term in _PARSERS:
            _fill_in(terms, term, getattr(self, term) or [])
        return terms

    def _own_credit(self) -> "ll.Credit | None":
        if self.own_spread is None and self.own_recovery is not None:
            raise InputError("--own-recovery needs --own-spread; add it.")
        recovery = _USUAL_RECOVERY if self.own_recovery is None else parse_share("--own-recovery", self.own_recovery)
        return None if self.own_spread is None else _credit(_spread("--own-spread", self.own_spread), recovery)

    def by_set(self, output: Output, conventions: Conventions, names: list[str]) -> dict[str, Any]:
        """The `Parties` of each netting set."""
        from levylibor_jax.risk.parties import Parties

        terms = self._terms(output, conventions, names)
        has_credit = any(set_terms.keys() & {"spread", "recovery"} for set_terms in terms.values())
        ours = self._own_credit()
        funding = None if self.funding_spread is None else parse_rate("--funding-spread", self.funding_spread)
        found = {}
        for name, set_terms in terms.items():
            if has_credit and "spread" not in set_terms:
                raise InputError(f"The netting set {name!r} has no credit spread; add one, as --spread '{name}=100bp'.")
            try:
                credit = (
                    _credit(set_terms.pop("spread"), set_terms.pop("recovery", _USUAL_RECOVERY)) if has_credit else None
                )
                found[name] = Parties(credit, ours, ll.Collateral(**set_terms) if set_terms else None, funding)
            except InputError as cause:
                raise InputError(f"{str(cause).removesuffix('.')} (netting set {name!r}).") from None
        return found
