"""Every product keeps the price and the Greeks that release 6bd8280 gave it, and a book what c2fbc04 gave it.

The products are priced by the frozen model. The mark of the swaption in the book is that with the correction.
The recorded Greeks are automatic ones. Here they come from central
differences, which compile nothing further.
"""

import json

import numpy as np
import pytest
import recorded_book
from recorded import SETTINGS, SIMULATED, SIMULATION, model_for, trades
from support import DATA

import levylibor_jax as ll

pytestmark = pytest.mark.long
RECORDED = json.loads((DATA / "recorded.json").read_text())
RECORDED_BOOK = json.loads((DATA / "recorded-book.json").read_text())
# The fit behind the book stops at a slightly different point with other compiler options.
REFIT_ROUNDING = 1e-7
# Moves of the ten forwards and of the two factors' loadings.
EACH = np.eye(12)
TOGETHER = np.array([[1] * 5 + [0] * 7, [0] * 5 + [1] * 5 + [0] * 2, 10 * EACH[10]])


def slopes(value, model, directions, step):
    """Per bp."""

    def moved(move):
        return value(model.replace(forwards=model.forwards + move[:10], loadings=model.loadings + move[10:, None]))

    return np.array([moved(step * each) - moved(-step * each) for each in directions]) * 1e-4 / (2 * step)


@pytest.mark.parametrize("case", RECORDED)
def test_a_product_keeps_its_price_and_greeks(case):
    name, setting = case.split(" ", 1)
    model, product = model_for(setting), trades(**SETTINGS[setting])[name]
    recorded, errors = np.array(RECORDED[case])

    def value(model):
        return float(ll.price(model, product, SIMULATION if name in SIMULATED else ll.Fourier(order=0)))

    assert value(model) == pytest.approx(recorded[0], rel=1e-9, abs=1e-12 + 4 * 2**0.5 * errors[0])
    if name in SIMULATED:
        gaps = slopes(value, model, TOGETHER, 1e-3) - TOGETHER @ recorded[1:]
        assert np.all(np.abs(gaps) < 4 * 2**0.5 * TOGETHER @ errors[1:])
    else:
        np.testing.assert_allclose(slopes(value, model, EACH, 1e-6), recorded[1:], rtol=1e-5, atol=1e-11)


@pytest.mark.filterwarnings("ignore::levylibor_jax.AccuracyWarning")
@pytest.mark.parametrize("name", RECORDED_BOOK)
def test_a_book_keeps_its_marks_greeks_and_exposure(name):
    recorded, recorded_errors = np.array(RECORDED_BOOK[name])
    values, errors = recorded_book.figures(name)
    np.testing.assert_array_less(np.abs(values - recorded), 4 * np.hypot(errors, recorded_errors) + REFIT_ROUNDING)
    assert np.linalg.norm(errors) < 1.4 * np.linalg.norm(recorded_errors)
