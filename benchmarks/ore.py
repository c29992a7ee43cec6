"""The Open Source Risk Engine's exposures by regression, in its Gaussian model with no mean reversion.

It needs the wheel `open-source-risk-engine`, and runs in a process of its own: `python -m benchmarks.ore FOLDER`.
"""

import csv
import sys
import time
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

TODAY = "2025-03-14"
RATE = 0.03  # flat, and compounded continuously
VOL = 0.009
HAZARD = 0.02
RECOVERY = 0.4
_SWAP_INDEX = "EUR-CMS-1Y"
_CURVE = "Yield/EUR/FLAT"
_MARKET = f"""\
{TODAY} ZERO/RATE/EUR/FLAT/A365/1Y {{rate}}
{TODAY} ZERO/RATE/EUR/FLAT/A365/50Y {{rate}}
{TODAY} HAZARD_RATE/RATE/THEM/SR/EUR/50Y {HAZARD}
{TODAY} RECOVERY_RATE/RATE/THEM/SR/EUR {RECOVERY}
{TODAY} SWAPTION/RATE_NVOL/EUR/1Y/1Y/ATM {VOL}
"""


class Market(NamedTuple):
    rate: float = RATE
    months: int = 6  # of the index

    @property
    def index(self):
        return f"EUR-PLAIN-{self.months}M"


USUAL_MARKET = Market()


class Deal(NamedTuple):
    """A yearly fixed rate against the index, between whole years from today. Options are bought."""

    kind: str  # swap, European or Bermudan
    start: int
    end: int
    strike: float
    payer: bool
    netting_set: str
    threshold: float | None = None  # of its set's agreement, which has a margin period of two weeks


def date_in(years):
    return f"{int(TODAY[:4]) + years}{TODAY[4:]}"


def tag(element, *children, **attributes):
    """A dict among the children gives an element for each of its items."""
    inner = "".join(
        "".join(tag(*item) for item in child.items()) if isinstance(child, dict) else str(child) for child in children
    )
    return f"<{element}{''.join(f' {key}={quoteattr(x)}' for key, x in attributes.items())}>{inner}</{element}>"


def _parameters(values):
    return "".join(tag("Parameter", value, name=name) for name, value in values.items())


def _leg(market, deal, fixed):
    dates = {
        "StartDate": date_in(deal.start),
        "EndDate": date_in(deal.end),
        "Tenor": "1Y" if fixed else f"{market.months}M",
    }
    rules = dates | {"Calendar": "NullCalendar", "Convention": "U", "TermConvention": "U", "Rule": "Forward"}
    terms = {
        "LegType": "Fixed" if fixed else "Floating",
        "Payer": str(deal.payer == fixed).lower(),
        "Currency": "EUR",
        "Notionals": {"Notional": 1_000_000},
        "DayCounter": "A365",
        "PaymentConvention": "U",
        "ScheduleData": {"Rules": rules},
    }
    if fixed:
        return tag("LegData", terms, {"FixedLegData": {"Rates": {"Rate": deal.strike}}})
    return tag(
        "LegData", terms, {"FloatingLegData": {"Index": market.index, "Spreads": {"Spread": 0}, "FixingDays": 0}}
    )


def _trade(market, number, deal):
    envelope = {"Envelope": {"CounterParty": "THEM", "NettingSetId": deal.netting_set, "AdditionalFields": ""}}
    legs = _leg(market, deal, True) + _leg(market, deal, False)
    if deal.kind == "swap":
        return tag("Trade", {"TradeType": "Swap"}, envelope, {"SwapData": legs}, id=f"trade{number}")
    years = range(deal.start, deal.end if deal.kind == "Bermudan" else deal.start + 1)
    option = {"LongShort": "Long", "OptionType": "Call", "Style": deal.kind, "Settlement": "Physical"}
    option |= {"PayOffAtExpiry": "false", "ExerciseDates": "".join(tag("ExerciseDate", date_in(x)) for x in years)}
    data = tag("SwaptionData", {"OptionData": option}, legs)
    return tag("Trade", {"TradeType": "Swaption"}, envelope, data, id=f"trade{number}")


def _product(kind, model, engine, of_model, of_engine):
    terms = {"Model": model, "ModelParameters": _parameters(of_model), "Engine": engine}
    return tag("Product", terms, {"EngineParameters": _parameters(of_engine)}, type=kind)


def _regression_engines(paths, order, lagged):
    training = {"Sequence": "MersenneTwisterAntithetic", "Seed": 1, "Samples": paths, "BasisFunction": "Monomial"}
    terms = {f"Training.{name}": value for name, value in (training | {"BasisFunctionOrder": order}).items()}
    terms |= {"Pricing.Sequence": "SobolBrownianBridge", "Pricing.Seed": 2, "Pricing.Samples": 0}
    terms |= {"BrownianBridgeOrdering": "Steps", "SobolDirectionIntegers": "JoeKuoD7", "MinObsDate": "true"}
    # Its regression must see the last fixing too, or it takes a known coupon to move with the rates.
    terms |= {"RegressionOnExerciseOnly": "false", "RegressorModel": "Lagged" if lagged else "Simple"}
    models = {"Swap": "CrossAssetModel", "EuropeanSwaption": "LGM", "BermudanSwaption": "LGM"}
    return tag("PricingEngines", *(_product(kind, model, "AMC", {}, terms) for kind, model in models.items()))


def _engines_for_today():
    model = {"Calibration": "None", "CalibrationStrategy": "None", "Reversion": 0, "ReversionType": "HullWhite"}
    model |= {"Volatility": VOL, "VolatilityType": "Hagan", "ShiftHorizon": 0, "Tolerance": 1e-4}
    grid = {"sy": 5, "ny": 10, "sx": 5, "nx": 10}
    options = (_product(f"{style}Swaption", "LGM", "Grid", model, grid) for style in ("European", "Bermudan"))
    return tag("PricingEngines", _product("Swap", "DiscountedCashflows", "DiscountingSwapEngine", {}, {}), *options)


def _simulation(market, grid, paths):
    def constant(value, **more):
        return {"Calibrate": "N", **more, "ParamType": "Constant", "TimeGrid": "", "InitialValue": value}

    rates = {"CalibrationType": "None", "Volatility": constant(VOL, VolatilityType="Hagan")}
    rates |= {"Reversion": constant(0, ReversionType="HullWhite")}
    rates |= {"ParameterTransformation": {"ShiftHorizon": 0, "Scaling": 1}}
    grid = {"Discretization": "Exact", "Grid": grid}
    grid |= {"Calendar": "NullCalendar", "DayCounter": "A365"}
    grid |= {"Sequence": "SobolBrownianBridge", "Scenario": "Simple", "Seed": 3, "Samples": paths}
    model = {"DomesticCcy": "EUR", "Currencies": {"Currency": "EUR"}, "BootstrapTolerance": 1e-4}
    model |= {"InterestRateModels": tag("LGM", rates, ccy="default"), "InstantaneousCorrelations": ""}
    curves = {"Configuration": {"Tenors": "6M,1Y,5Y,10Y,30Y", "Interpolation": "LogLinear", "Extrapolation": "Y"}}
    simulated = {"BaseCurrency": "EUR", "Currencies": {"Currency": "EUR"}, "YieldCurves": curves}
    simulated |= {"Indices": {"Index": market.index}, "AggregationScenarioDataCurrencies": {"Currency": "EUR"}}
    simulated |= {"AggregationScenarioDataIndices": {"Index": market.index}}
    return tag("Simulation", {"Parameters": grid, "CrossAssetModel": model, "Market": simulated})


def _market_files(market):
    zero = {"Id": "ZERO", "TenorBased": "true", "DayCounter": "A365", "Compounding": "Continuous"}
    zero |= {"TenorCalendar": "NullCalendar", "SpotLag": 0, "SpotCalendar": "NullCalendar", "RollConvention": "U"}
    index = {"Id": market.index, "FixingCalendar": "NullCalendar", "DayCounter": "A365", "SettlementDays": 0}
    index |= {"BusinessDayConvention": "U", "EndOfMonth": "false"}
    credit = {"Id": "CDS", "SettlementDays": 0, "Calendar": "NullCalendar", "Frequency": "Quarterly"}
    credit |= {"PaymentConvention": "U", "Rule": "Forward", "DayCounter": "A365", "SettlesAccrual": "true"}
    credit |= {"PaysAtDefaultTime": "true"}
    *zeros, hazard, recovery, _ = (line.split()[1] for line in _MARKET.splitlines())
    segment = {"Type": "Zero", "Quotes": "".join(tag("Quote", name) for name in zeros), "Conventions": "ZERO"}
    curve = {"CurveId": "FLAT", "CurveDescription": "", "Currency": "EUR", "DiscountCurve": ""}
    curve |= {"Segments": {"Direct": segment}, "YieldCurveDayCounter": "A365"}
    curve |= {"InterpolationVariable": "Zero", "InterpolationMethod": "Linear"}
    default = {"CurveId": "THEM", "CurveDescription": "", "Currency": "EUR", "Type": "HazardRate", "DiscountCurve": ""}
    default |= {"DayCounter": "A365", "RecoveryRate": recovery, "Quotes": {"Quote": hazard}, "Conventions": "CDS"}
    # The model is not calibrated, but its builder wants a swaption vol and a swap index all the same.
    swap = {"Id": "SWAP", "FixedCalendar": "NullCalendar", "FixedFrequency": "Annual", "FixedConvention": "U"}
    swap |= {"FixedDayCounter": "A365", "Index": market.index}
    swap_index = {"Id": _SWAP_INDEX, "Conventions": "SWAP"}
    vol = {"CurveId": "VOL", "CurveDescription": "", "Dimension": "ATM", "VolatilityType": "Normal"}
    vol |= {"Extrapolation": "Flat", "DayCounter": "A365", "Calendar": "NullCalendar", "BusinessDayConvention": "U"}
    vol |= {"OptionTenors": "1Y", "SwapTenors": "1Y", "ShortSwapIndexBase": _SWAP_INDEX, "SwapIndexBase": _SWAP_INDEX}
    today = [
        tag("SwapIndexCurves", tag("SwapIndex", {"Discounting": market.index}, name=_SWAP_INDEX), id="default"),
        tag("SwaptionVolatilities", tag("SwaptionVolatility", "SwaptionVolatility/EUR/VOL", key="EUR"), id="default"),
        tag("Configuration", id="default"),
        tag("DiscountingCurves", tag("DiscountingCurve", _CURVE, currency="EUR"), id="default"),
        tag("IndexForwardingCurves", tag("Index", _CURVE, name=market.index), id="default"),
        tag("DefaultCurves", tag("DefaultCurve", "Default/EUR/THEM", name="THEM"), id="default"),
    ]
    curves = {"YieldCurves": {"YieldCurve": curve}, "DefaultCurves": {"DefaultCurve": default}}
    curves |= {"SwaptionVolatilities": {"SwaptionVolatility": vol}}
    conventions = {"Zero": zero, "IborIndex": index, "CDS": credit, "Swap": swap, "SwapIndex": swap_index}
    return {
        "marketDataFile": _MARKET.format(rate=market.rate),
        "fixingDataFile": "",
        "conventionsFile": tag("Conventions", conventions),
        "curveConfigFile": tag("CurveConfiguration", curves),
        "marketConfigFile": tag("TodaysMarket", *today),
    }


def _netting_set(market, name, threshold):
    if threshold is None:
        return tag("NettingSet", {"NettingSetId": name, "ActiveCSAFlag": "false"})
    terms = {"Bilateral": "Bilateral", "CSACurrency": "EUR", "Index": market.index}
    for side in ("Pay", "Receive"):
        terms |= {f"Threshold{side}": threshold, f"MinimumTransferAmount{side}": 0}
        terms |= {f"CollateralCompoundingSpread{side}": 0}
    terms |= {"IndependentAmount": {"IndependentAmountHeld": 0, "IndependentAmountType": "FIXED"}}
    terms |= {"MarginingFrequency": {"CallFrequency": "1D", "PostFrequency": "1D"}, "MarginPeriodOfRisk": "2W"}
    terms |= {"EligibleCollaterals": {"Currencies": {"Currency": "EUR"}}}
    return tag("NettingSet", {"NettingSetId": name, "ActiveCSAFlag": "true", "CSADetails": terms})


def write_inputs(folder, market, deals, grid, paths, order, with_paths):
    """`grid` is such as "40,3M", and `order` that of the regression's polynomials. `with_paths` writes each path."""
    sets = (_netting_set(market, *own) for own in {(deal.netting_set, deal.threshold) for deal in deals})
    files = _market_files(market) | {
        "pricingEnginesFile": _engines_for_today(),
        "portfolioFile": tag("Portfolio", *(_trade(market, *pair) for pair in enumerate(deals))),
    }
    simulated = {"simulationConfigFile": _simulation(market, grid, paths)}
    simulated |= {
        "amcPricingEnginesFile": _regression_engines(paths, order, any(own.threshold is not None for own in deals))
    }
    for name, text in (files | simulated | {"csaFile": tag("NettingSetDefinitions", *sets)}).items():
        (folder / name).write_text(text)

    setup = {"asofDate": TODAY, "inputPath": folder, "outputPath": folder, "logFile": "log", "logMask": 7}
    setup |= {"implyTodaysFixings": "N", "observationModel": "Disable"}
    common = {"active": "Y", "baseCurrency": "EUR"}
    simulation = common | {name: name for name in (*simulated, "pricingEnginesFile")}
    simulation |= {"amc": "Y", "amcTradeTypes": "Swap,Swaption"}
    simulation |= {"cubeFile": "cube.csv", "aggregationScenarioDataFileName": "numeraires.csv"} if with_paths else {}
    adjustments = common | {"csaFile": "csaFile", "exposureProfiles": "Y", "exposureProfilesByTrade": "N"}
    adjustments |= {"cva": "Y", "calculationType": "Symmetric", "allocationMethod": "None"}
    adjustments |= {"netCubeOutputFile": "values.csv"} if with_paths else {}
    analytics = [tag("Analytic", _parameters(simulation), type="simulation")]
    analytics += [tag("Analytic", _parameters(adjustments), type="xva")]
    sections = {"Setup": _parameters(setup | {name: name for name in files}), "Analytics": "".join(analytics)}
    sections["Markets"] = _parameters(dict.fromkeys(("lgmcalibration", "pricing", "simulation"), "default"))
    (folder / "ore.xml").write_text(tag("ORE", sections))


def _records(path):
    with path.open() as file:
        return list(csv.DictReader(line.removeprefix("#") for line in file))


def results(folder, netting_set):
    """Its profiles after today, by column; and its CVA."""
    rows = _records(folder / f"exposure_nettingset_{netting_set}.csv")[1:]
    profiles = {name: [float(row[name]) for row in rows] for name in ("EPE", "ENE")}
    (total,) = (
        row for row in _records(folder / "xva.csv") if row["NettingSetId"] == netting_set and not row["TradeId"]
    )
    return profiles, float(total["CVA"])


def potential_exposure(folder, netting_set, level):
    """From its paths. ORE's own is of deflated values in its model's measure, so they are taken to the spot measure."""
    dates = [row["Date"] for row in _records(folder / f"exposure_nettingset_{netting_set}.csv")[1:]]
    times = (np.array(dates, "datetime64[D]") - np.datetime64(TODAY)).astype(float) / 365
    with (folder / "values.csv").open() as file:
        values = [float(line.rpartition(",")[2]) for line in file if line.startswith(f"{netting_set},")]
    numeraires = np.loadtxt(folder / "numeraires.csv", delimiter=",", usecols=3).reshape(times.size, -1)
    undiscounted = np.reshape(values[1:], numeraires.shape) * numeraires
    years = times[:, None]
    states = (np.log(numeraires) - RATE * years - VOL**2 * years**3 / 2) / years
    integrals = np.cumsum(np.diff(years, axis=0, prepend=0) * (states + np.pad(states[:-1], ((1, 0), (0, 0)))) / 2, 0)
    weights = np.exp(RATE * years + integrals + VOL**2 * years**3 / 3) / numeraires
    return np.maximum(np.quantile(undiscounted, level, axis=1, weights=weights, method="inverted_cdf"), 0.0)


if __name__ == "__main__":
    import ORE

    began = time.perf_counter()
    parameters = ORE.Parameters()
    parameters.fromFile(str(Path(sys.argv[1]) / "ore.xml"))
    ORE.OREApp(parameters, False).run()
    print(time.perf_counter() - began)
