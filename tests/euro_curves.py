"""Three curves of one currency, and a Gaussian model on them. All numbers are made up."""

import functools

from support import TODAY

import levylibor_jax as ll

SIX, THREE, ESTR = "EUR-EURIBOR-6M", "EUR-EURIBOR-3M", "EUR-ESTR"
TENORS = ["1Y", "2Y", "3Y", "5Y"]
RATES = {
    ESTR: [0.021, 0.02, 0.0205, 0.022],
    THREE: [0.0225, 0.0218, 0.022, 0.0234],
    SIX: [0.024, 0.023, 0.0231, 0.0243],
}
PREFIXES = {SIX: "", THREE: f"{THREE} ", ESTR: "discount "}


def curves_of(rates):
    def curve(index, **more):
        return ll.Curve.from_par_rates(TENORS, rates[index], index=index, valuation_date=TODAY, **more)

    discounting = curve(ESTR)
    return {ESTR: discounting} | {index: curve(index, discount_curve=discounting) for index in (THREE, SIX)}


def model_on(index, rates=RATES, others=()):
    curves = curves_of(rates)
    terms = {"discount_curve": curves[ESTR], "index_curves": {name: curves[name] for name in others}}
    market = ll.term_structure(
        curves[index], index=index, valuation_date=TODAY, period="6M", max_maturity="5Y", **terms
    )
    # Its bonds are log-normal, whichever index it is of.
    return ll.LevyLiborModel.on(market, [ll.Brownian(0.004)], shift=1 / market.accruals[0] - market.spreads[0])


@functools.cache
def whole_model():
    return model_on(SIX, others=[THREE])
