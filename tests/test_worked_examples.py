"""The worked examples show what the code prints and draws today."""

import re
import runpy

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import ROOT, run

writer = runpy.run_path(str(ROOT / "docs" / "write_examples.py"))
NUMBER = re.compile(r"(?<![\w.])[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
STALE = "run make examples"


def words_of(line):
    """Without its numbers, and without the spaces and rules that fit a table to them."""
    return NUMBER.sub("#", line.replace("─", " ")).split()


def lines_agree(shown, fresh):
    """Another processor or JAX rounds otherwise, which moves a fit a little, and so every figure after it."""
    if words_of(shown) != words_of(fresh):
        return False
    old, new = (np.array([float(text.replace(",", "")) for text in NUMBER.findall(line)]) for line in (shown, fresh))
    last_digits = np.array([10.0 ** -len(text.partition(".")[2]) for text in NUMBER.findall(shown)])
    slack = 0.03 * np.abs(old) + 3 * last_digits + 0.001 * np.abs(old).max(initial=0)
    return bool(np.all(np.abs(new - old) <= slack))


@pytest.mark.parametrize(
    ("fresh", "agrees"),
    [
        ("swap 7Y    -6,150  0.22", True),
        ("swap 7Y -6,500 0.21", False),
        ("swap 7Y 6,141 0.21", False),
        ("FRA 7Y -6,141 0.21", False),
    ],
)
def test_a_line_agrees_only_in_its_words_and_figures(fresh, agrees):
    assert lines_agree("swap 7Y -6,141 0.21", fresh) == agrees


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
