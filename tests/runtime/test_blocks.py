"""Books go through shared programs in blocks. The one program under `jit` is another way to each figure."""

import functools
import gc
import threading

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import TODAY, compilations, flat_model, paper_model

import levylibor_jax as ll
from levylibor_jax.runtime import progress
from levylibor_jax.runtime.threads import meanwhile
from levylibor_jax.trades import book as books

WEIGHTS = np.random.default_rng(0).uniform(-1, 1, 600)


@functools.cache
def swaptions():
    """More swaps than small blocks take, out of order, and some of them twice."""
    random = np.random.default_rng(1)
    expiry = random.choice(np.linspace(5.01, 7.5, 2000), WEIGHTS.size)
    return ll.Swaption(expiry, 10.0, random.uniform(0.04, 0.08, WEIGHTS.size))


@functools.cache
def in_one_program():
    def total(forwards):
        prices = ll.price(paper_model(forwards=forwards), swaptions())
        return WEIGHTS @ prices, prices

    return jax.device_get(jax.jit(jax.grad(total, has_aux=True))(paper_model().forwards))


@pytest.mark.long
def test_large_blocks_give_the_prices_and_the_delta_of_one_program():
    slopes, prices = in_one_program()
    book = ll.Book([(swaptions(), WEIGHTS)])
    np.testing.assert_allclose(ll.price(paper_model(), book), WEIGHTS * prices, rtol=1e-10)
    np.testing.assert_allclose(ll.greeks(paper_model(), book, gamma=False).delta.values, 1e-4 * slopes, rtol=1e-9)


@settings(max_examples=10)
@given(st.lists(st.integers(0, WEIGHTS.size - 1), min_size=1, max_size=90))
def test_a_trade_has_the_same_price_in_any_company(rows):
    some = ll.Swaption(np.asarray(swaptions().expiry)[rows], 10.0, np.asarray(swaptions().strike)[rows])
    np.testing.assert_allclose(ll.price(paper_model(), some), in_one_program()[1][rows], rtol=1e-10)


def dated_model():
    return flat_model(None, index="USD-SOFR", valuation_date=TODAY)


def test_caps_swaptions_and_books_of_any_size_share_their_programs():
    model = dated_model()
    first = ll.Book([(ll.Cap("2Y", 0.03), 1.0), (ll.Swap("2Y", 0.03), 1.0)])
    others = [ll.Swaption(["1Y", "2Y", "3Y"], "9Y", 0.03), ll.Floor(["3Y", "9Y"], 0.02), ll.Straddle("1Y", "4Y", 0.03)]
    others += [ll.Collar("6Y", 0.04, 0.02), ll.Floorlet("1Y", [0.01, 0.02]), ll.Swap(["3Y", "7Y"], 0.03)]
    for book in (first, ll.Book([(product, 1.0) for product in others])):
        with compilations() as events:
            ll.price(model, book)
            ll.greeks(model, book, gamma=False)
    assert not events


def test_a_long_list_is_laid_out_in_parts_that_keep_its_order_and_its_errors(monkeypatch):
    model = dated_model()
    ends = ["2Y", "9Y", "3Y", "5Y", "4Y"]
    periods = np.array([[8], [36], [12], [20], [16]])
    steps = np.where(np.arange(36) < periods, np.linspace(0, 0.004, 5)[:, None], np.nan)
    book = ll.Book([(ll.Cap(ends, 0.03, strike_steps=steps), [1, -2, 3, 4, 5]), (ll.Swap(ends, 0.03), 7.0)])
    prices = ll.price(model, book)
    delta = ll.greeks(model, book, gamma=False).delta.values
    monkeypatch.setattr(books, "_MOST_AT_ONCE", 2)
    assert len(books.in_blocks(book).products) == 6
    np.testing.assert_allclose(ll.price(model, book), prices, rtol=1e-12)
    np.testing.assert_allclose(ll.greeks(model, book, gamma=False).delta.values, delta, rtol=1e-10, atol=1e-18)
    with pytest.raises(ll.InputError, match=r"\[3\]"):
        ll.price(paper_model(), ll.Book([(ll.Caplet([5, 6, 7, 12, 8], 0.06), 1.0)]))


def test_pricing_and_greeks_leave_no_array_behind():
    book = ll.Book([(swaptions(), WEIGHTS)])

    def bytes_held():
        ll.price(paper_model(), book)
        ll.greeks(paper_model(), book, gamma=False)
        gc.collect()
        return sum(array.nbytes for array in jax.live_arrays())

    assert bytes_held() >= bytes_held()


def test_progress_tells_the_time_left_by_the_pace_after_compiling(monkeypatch):
    clock = iter([100.0, 104.0])
    lines = []
    with (
        monkeypatch.context() as patch,
        progress.reporting_to(lines.append),
        progress.progress_bar("Pricing") as report,
    ):
        patch.setattr(progress.time, "monotonic", lambda: next(clock))
        report(0.1)
        report(0.3)
    assert lines == ["pricing 30%, about 14 s left"]


def test_work_beside_a_block_is_waited_for_and_its_error_raised():
    began = threading.Event()

    def fail():
        began.wait()
        raise ll.InputError("from the other thread")

    with pytest.raises(ll.InputError, match="other thread"), meanwhile(fail):
        began.set()
