"""Each refusal names a flag. Pasted back into the command, that flag gets past the error. All numbers are made up."""

import re
import shlex
from unittest import mock

import pytest
import typer
from support import EXAMPLES, ROOT, TODAY, flat_model, run, sheet_file

import levylibor_jax as ll
from levylibor_jax.cli.app import app

NORMAL = "expiry,tenor,normal vol (bp)"
CAP = "type,start,end,strike|cap,2025-01-15,2026-01-15,3%"
DATED = f"--valuation-date {TODAY}"
EURIBOR = f"{DATED} --index EUR-EURIBOR-6M"
# A flag with its value or its choices: --column curve.zero='A', --valuation-date 2025-03-14, --rate-unit (a, b).
ADVICE = re.compile(r"(--[a-z-]+)(?: (\w+\.\w+=(?:'[^']*'|[\w-]+)|\d{4}-\d\d-\d\d|offset\b)| \(([\w/ ,-]+)\))?")
# What a user would fill in where a message cannot know the value.
OWN_VALUES = {"--valuation-date": TODAY, "--index": "EUR-EURIBOR-6M", "--date-order": "dmy", "--decimal": ","}
OWN_VALUES |= {"--quote-shift": "2%", "--vol-type": "black", "--vol-unit": "decimal", "--curve-day-count": "ACT/360"}
OWN_VALUES |= {"--swaption-offset": "50bp", "--compounding": "annual", "--swaption-vol-type": "premium"}

# The flag that takes the sheet, the sheet, other flags, and the cause.
REFUSALS = [
    ("--curve", "curve-date-in-a-column", DATED, "dates it 2024-09-30"),
    ("--curve", "Date,Tenor,zero|2024-09-30,1Y,3%|2024-09-30,10Y,3%", DATED, "dates it 2024-09-30"),
    ("--curve", "Taken,Tenor,zero|30 Sep 2024,1Y,3%|30 Sep 2024,10Y,3%", DATED, "dates it 2024-09-30"),
    ("--curve", "EUR curve 30/09/2024|Tenor,zero|1Y,3%|10Y,3%", DATED, "dates it 2024-09-30"),
    ("--curve", "COB:,13-Mar-2025|Tenor,zero|1Y,3%|10Y,3%", DATED, "dates it 2025-03-13"),
    ("--curve", "As of 2024-09-30|Tenor,zero|1Y,3%|10Y,3%", DATED, "dated 2024-09-30"),
    ("--curve", "AsOfDate,Tenor,zero|20240930,1Y,3%|20240930,10Y,3%", DATED, "dates it 2024-09-30"),
    ("--curve", "Tenor,zero,,Date,2024-09-30|1Y,3%|10Y,3%", DATED, "dates it 2024-09-30"),
    ("--curve", "Tenor,zero|1Y,3%|10Y,3%||Note: close of 30 September 2024", DATED, "dates it 2024-09-30"),
    ("--curve", "Date,DF|2025-06-30,1|2036-06-30,0.7", DATED, "discount is 1 on 2025-06-30"),
    ("--curve", "Maturity,Zero coupon|1,1.004|5,1.003|10,0.97", "", "as discount factors do"),
    ("--curve", "Expiry,Tenor,Swap rate|1Y,2Y,3%|1Y,15Y,3%", "", "when each instrument starts"),
    ("--curve", "Yen OIS|tenor,zero|1,0.01|5,0.03|10,0.04", "", "decimals or percent"),
    ("--curve", "Date,DF|2026-03-14,0.97|2036-03-14,0.7", "", "no valuation date"),
    ("--curve", "Date,DF|02/03/2026,0.97|02/03/2036,0.7", DATED, "day first or month first"),
    ("--curve", "Maturity,Zero coupon|1,0.9731|5,0.8702|10,0.7465", "", "as discount factors do"),
    ("--curve", "Maturity,Price|1,97.31|5,87.02|10,74.65", "", "as discount factors do"),
    ("--curve", "Maturity,Discount|1,0.031|5,0.033|10,0.035", "", "forward from 0 to 1 years is 347%"),
    ("--curve", "tenor,zero|1,0.01|5,0.06|10,0.14", "", "decimals or percent"),
    ("--curve", "JPY OIS|tenor,zero|1,0.01|5,0.03|10,0.06", "", "decimals or percent"),
    ("--curve", "tenor,zero (%)|1,0.031|10,0.035", "", "decimals or percent"),
    ("--curve", "tenor,rate|1,3%|10,3%", "", "what its rates are"),
    ("--curve", "tenor,zero,spot rate|1,3%,4%|10,3%,4%", "", "could each be the zero"),
    ("--curve", "tenor,zero,spread|1,3%,5|10,3%,5", "", "could be a term"),
    ("--curve", "Annual or continuous|tenor,zero|1,3%|10,3%", "", "compounding as both"),
    ("--curve", "ACT/360 or 30/360|tenor,swap|1,3%|10,3%", "", "day count as both"),
    ("--curve", "Reset date,Forward|2025-09-16,3%|2035-12-16,3%", DATED, "none says when it ends"),
    ("--curve", "Meeting,OIS|2025-05-07,3%|2035-06-18,3%", DATED, "none says when it ends"),
    ("--curve", "From,Maturity,Swap|2025-05-07,2025-06-18,3%|2025-06-18,2035-07-30,3%", DATED, "when each instrument"),
    ("--curve", "contract,price|Apr 25,95.7|May 25,95.8|Jun 25,95.9", DATED, "month on month"),
    ("--curve", "ccy,tenor,zero|USD,1Y,4%|USD,11Y,4%", EURIBOR, "it is in USD"),
    ("--curve", "USD curve|tenor,zero|1Y,4%|11Y,4%", EURIBOR, "title says USD"),
    ("--curve", "ESTR|tenor,swap|1Y,2%|11Y,2%", EURIBOR, "are on EUR-ESTR"),
    ("--discount-curve", "Euribor 3M|tenor,swap|1Y,2%|11Y,2%", EURIBOR, "are on EUR-EURIBOR-3M"),
    ("--swaptions", "SOFR normal vols in bp|Expiry,2Y,5Y|1Y,81,79", EURIBOR, "title says USD"),
    ("--swaptions", f"{NORMAL},type,offset (bp)|1Y,5Y,91,receiver,100", "", "no offset has a sign"),
    ("--caps", "maturity,strike,vol|1,0.02,0.85", "", "several readings"),
    ("--caps", "maturity,strike,normal vol|1,0.25,0.008", "", "decimals or percent"),
    ("--caps", "maturity;strike;normal vol (bp)|1,500;3%;80", "", "thousands mark"),
    ("--caps", "Shifted Black vols in %|Maturity,2%,3%|2Y,21,19", "", "need a shift"),
    ("--caps", "Black vols in %|Displacement,see desk|Maturity,2%,3%|2Y,21,19", "", "need a shift"),
    ("--caps", "Normal vols in bp|Maturity,-100,-50,ATM,50,100,200|2Y,90,85,80,82,86,95", "", "or offsets"),
    ("--caps", "Normal vols in bp|Maturity,-0.5%,0%,1%,2%|2Y,90,85,80,82", "", "under every forward"),
    ("--caps", "Normal vols in bp|Maturity,2%,3%,Day count|2Y,90,85,ACT/365", "", "cannot hold a column"),
    ("--caps", "maturity,strike,bid|1,3%,0.008", "", "no asks"),
    ("--caps", "ccy,maturity,strike,vol|EUR,1,3%,0.008|USD,1,3%,0.01", DATED, "currencies EUR, USD"),
    ("--swaptions", "swaptions-two-days", "", "holds the days"),
    ("--swaptions", "Normal vols in bp|Tenor,1Y,10Y|2Y,70,71|5Y,72,73", "", "do not tell the expiries"),
    ("--swaptions", "Normal vols in bp|,6M,2Y|2Y,70,71|5Y,72,73", "", "swaps of 6M"),
    ("--swaptions", "Normal vols in bp|Expiry,1M,2Y|2Y,70,71|5Y,72,73", "", "swaps of 1M"),
    ("--swaptions", f"{NORMAL}|5Y,1M,70|5Y,1Y,71", "", "swaps of 1M"),
    ("--swaptions", "Normal vols in bp|Expiry,Tenor,-1%,-0.5%,ATM,0.5%,2%|1Y,5Y,91,87,85,88,99", "", "or offsets"),
    ("--swaptions", "Normal vols in bp|Expiry,Tenor,ATM,50,100,200|1Y,5Y,85,88,93,99", "", "or offsets"),
    ("--swaptions", f"{NORMAL},strike|1Y,5Y,91,-50|1Y,5Y,85,0|1Y,5Y,99,200", "", "or offsets"),
    ("--swaptions", f"{NORMAL},moneyness|1Y,5Y,91,0.9|1Y,5Y,85,1|1Y,5Y,99,1.1", "", "ratio of strike"),
    ("--swaptions", f"{NORMAL},dK|1Y,5Y,91,-0.4|1Y,5Y,85,0|1Y,5Y,99,2", "", "at another vol"),
    ("--swaptions", f"{NORMAL},K-F|1Y,5Y,91,0.005|2Y,5Y,85,0.005", "", "could hold the strikes"),
    ("--swaptions", "Normal vols in bp|Expiry,Tenor,-2,-1,0,1,2,4|1Y,5Y,91,87,85,88,93,99", "", "or offsets"),
    ("--swaptions", f"{NORMAL},OTM level|1Y,5Y,91,40", "", "could be a term"),
    ("--swaptions", f"OTM swaptions|{NORMAL}|1Y,5Y,91", "", "strike that cannot be read"),
    ("--swaptions", "expiry,tenor,premium (bp)|1Y,5Y,150", "", "which swaptions its premiums"),
    ("--fixings", "date,rate|2025-01-13,0.03|2025-01-14,0.05|2025-01-15,0.04", "", "decimals or percent"),
    ("--fixings", "date,Euribor 6M|2021-05-17,0.03|2025-01-13,0.03", "", "decimals or percent"),
    ("--fixings", "date,Euribor 6M (%)|2025-01-13,0.0261", "", "decimals or percent"),
    ("--fixings", "date,rate|2021-05-17,0.01|2025-01-13,0.01", "", "decimals or percent"),
    ("--fixings", "date,rate|2025-01-13,-0.012", "", "decimals or percent"),
    ("--fixings", "date,fixing date,rate|2025-01-15,2025-01-13,3%", "", "could each be the date"),
    ("trades", "trades-advice-loops", "", "has no such term"),
    ("trades", "type,end,strike,Haircut|cap,2Y,3%,0.2", "", "could be a term"),
    ("trades", "Settlement: cash|Lookback: 5|type,end,strike|cap,2Y,3%", "", "lookback"),
    ("trades", "Sold caps|type,end,strike|cap,2Y,3%", "", "no trade is short"),
    ("trades", "USD book|type,end,strike|cap,2Y,3%", "", "the index is in EUR"),
    ("trades", "type,end,strike,ccy|cap,2Y,3%,USD", "", "the index is in EUR"),
    ("trades", "type,end,strike|cap,2Y,0.25", "", "decimals or percent"),
]


class AllWasRead(Exception):
    pass


def error_of(arguments):
    """None if the command reads all its files, where it is stopped."""
    with (
        mock.patch.object(ll, "calibrate", side_effect=AllWasRead),
        mock.patch.object(ll, "cash_flows", side_effect=AllWasRead),
    ):
        try:
            result = run(*arguments)
        except AllWasRead:
            return None
    assert result.exit_code == 1, result.stderr
    return result.stderr.split("Error: ")[1]


def command_for(flag, path, folder):
    if flag in ("trades", "--fixings"):
        ll.save(flat_model(index="EUR-EURIBOR-6M", valuation_date=TODAY), folder / "model.json")
        trades = [path] if flag == "trades" else [sheet_file(folder, CAP), flag, path]
        return ["flows", folder / "model.json", *trades]
    files = {"--curve": EXAMPLES / "synthetic-curve.csv", "--caps": EXAMPLES / "synthetic-caps.csv", flag: path}
    grid = ["--period", "6M", "--max-maturity", "9Y", "--out", folder / "fit.json", "--no-plot"]
    return ["calibrate", *(part for pair in files.items() for part in pair), *grid]


def pieces_of_advice(message):
    for flag, value, choices in ADVICE.findall(message):
        if "ROLE" not in value:
            yield [
                [flag, each] for each in shlex.split(value) or (choices and choices.split(", ")) or [OWN_VALUES[flag]]
            ]


def cause_of(message):
    return message and message.split(";")[0]


@pytest.mark.parametrize(("flag", "text", "flags", "cause"), REFUSALS)
def test_each_flag_of_a_refusal_gets_past_it(flag, text, flags, cause, tmp_path):
    command = [*command_for(flag, sheet_file(tmp_path, text), tmp_path), *flags.split()]
    message = error_of(command)
    assert cause in (message or "it was read")
    advice = list(pieces_of_advice(message))
    assert advice, message
    for choices in advice:
        assert any(cause_of(error_of([*command, *choice])) != cause_of(message) for choice in choices), message


def test_every_flag_that_the_readers_name_is_a_flag_of_some_command():
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for command in commands for each in command.params for flag in each.opts + each.secondary_opts}
    source = "".join(path.read_text() for path in (ROOT / "levylibor_jax").glob("[fcd]*/*.py"))
    named = set(re.findall(r"(?<![\w-])--[a-z][a-z-]+[a-z](?![\w{-])", source))
    named |= {
        f"--{prefix}{name}"
        for name in re.findall(r"--\{(?:flags\.)?prefix\}([a-z-]+)", source)
        for prefix in ("swaption-",)
    }
    named |= {f"--{what}-sheet" for what in ("curve", "discount", "caps", "swaptions", "cms", "trades", "fixings")}
    assert len(named) > 40
    assert named - flags == {"--version"}


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (ll.read_curve, "curve-forwards-by-reset", "row 2: its forward does not start today"),
        (ll.read_curve, "From,To,Time,Forward|0.5,1,1,3%|1,1.5,1.5,3%", "does not start today"),
        (ll.read_curve, "T1,Time,Forward|1,1.5,3%|1.5,2,3%", "does not start today"),
        (ll.read_curve, "Expiry,Tenor,Forward|1Y,6M,3%|18M,6M,3%", "does not start"),
        (ll.read_curve, "Date,Tenor,Forward|2025-09-16,3M,3%|2025-12-16,3M,3%", "does not start today"),
        (ll.read_curve, "Date,Forward|2025-03-18,3%|2025-06-18,3%|2025-09-18,3%", "times look like starts"),
        (ll.read_curve, "time,discount|1,0.97|2,0.094|3,0.91", "from 1 to 2 years is 233%"),
        (ll.read_curve, "term,zero|6,3%|12,3%|24,3%|36,3%", "months or years"),
        (ll.read_swaptions, f"source,{NORMAL}|A,1Y,5Y,80|B,1Y,5Y,82", "row 3: .* of row 2 again.*column 'source'"),
        (ll.read_caps, "Normal vols in bp|Maturity,2%,3%|,%,%|2Y,90,85", "correct the units beside them"),
        (ll.read_caps, "Normal vols in bp|Maturity,2%,3%", "no rows under the header"),
        (ll.read_caps, " | ", "is empty"),
        (ll.read_caps, "maturity|1Y|2Y", "a column is missing: vol"),
        (ll.read_swaptions, "Normal vols in bp|Swaption,Vol|1Mx5Y,61", "The header has: Swaption, Vol"),
        (ll.read_caps, "Normal vols in bp|Maturity,2%,3%|2Y,9\0,85", "NUL character on line 3"),
        (ll.read_swaptions, "Expiry,Tenor,50bp,ATM,+50bp|1Y,5Y,90,85,88", "appears twice, in C and E"),
        (ll.read_caps, "Normal vols in bp|Maturity,2%,3%|2Y,90,85|2Y,91,86", "again, at another vol; keep one"),
    ],
)
def test_a_sheet_that_no_flag_can_mend_is_refused_by_its_cause(read, text, cause, tmp_path):
    with pytest.raises(ll.InputError, match=cause):
        read(sheet_file(tmp_path, text), valuation_date=TODAY)
