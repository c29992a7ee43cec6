"""The worked examples show what the code prints and draws today."""

import re
import runpy

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import ROOT, run

writer = runpy.run_path(str(ROOT / "docs" / "write_examples.py"))
NUMBER = re.compile(r"(?<![\w.])[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
STATED_ERROR = re.compile(rf"(?: ±| \(s\.e\.|, with a standard error of) ({NUMBER.pattern})")
# Another processor or JAX rounds otherwise, which moves a fit a little, and so every figure after it.
FIT_NOISE = 0.005
STALE = "run make examples"


def words_of(line):
    """Without its numbers, and without the spaces and rules that fit a table to them."""
    return NUMBER.sub("#", line.replace("─", " ")).split()


def slack_of(line, figure):
    """A unit of its last digit, as it may round the other way, and a standard error if one follows it.

    A single digit is a count or a label, and must stay.
    """
    digits, _, exponent = figure[0].lstrip("+-").partition("e")
    error = STATED_ERROR.match(line, figure.end())
    unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) * (len(figure[0].lstrip("+-")) > 1)
    return 1.001 * unit + (value_of(error[1]) if error else FIT_NOISE * abs(value_of(figure[0])))


def value_of(text):
    return float(text.replace(",", ""))


def lines_agree(shown, fresh):
    pairs = zip(NUMBER.finditer(shown), NUMBER.findall(fresh), strict=True)
    return words_of(shown) == words_of(fresh) and all(
        abs(value_of(new) - value_of(old[0])) <= slack_of(shown, old) for old, new in pairs
    )


@pytest.mark.parametrize(
    ("fresh", "agrees"),
    [
        ("swap 7Y    -6,150  0.22 2 830 ± 41", True),
        ("swap 7Y -6,200 0.21 2 800 ± 40", False),
        ("swap 7Y -6,141 0.23 2 800 ± 40", False),
        ("swap 7Y -6,141 0.21 3 800 ± 40", False),
        ("swap 7Y -6,141 0.21 2 850 ± 40", False),
        ("swap 7Y 6,141 0.21 2 800 ± 40", False),
        ("FRA 7Y -6,141 0.21 2 800 ± 40", False),
    ],
)
def test_a_line_agrees_only_in_its_words_and_figures(fresh, agrees):
    assert lines_agree("swap 7Y -6,141 0.21 2 800 ± 40", fresh) == agrees


@pytest.mark.whole
@pytest.mark.parametrize("page", writer["PAGES"], ids=lambda page: page.stem)
def test_an_example_shows_its_real_output_and_pictures(page, tmp_path):
    plt.switch_backend("agg")
    example = writer["run_page"](page, tmp_path, run)
    plt.close("all")
    shown, fresh = page.read_text().splitlines(), example.text.splitlines()
    assert len(shown) == len(fresh), STALE
    assert [pair for pair in zip(shown, fresh, strict=True) if not lines_agree(*pair)] == [], STALE
    assert example.figures
    for name, figure in example.figures.items():
        kept, drawn = writer["plotted_in"](page.with_name(name)), writer["plotted"](figure)
        assert kept.keys() == drawn.keys(), STALE
        for title, heights in kept.items():
            np.testing.assert_allclose(drawn[title], heights, atol=0.03 * np.ptp(heights), err_msg=f"{name}: {STALE}")
