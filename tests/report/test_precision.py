import math

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from panelweave.core.precision import p_text, precision, span
from panelweave.report.text import readable, text_table


@pytest.mark.parametrize(
    ("values", "errors", "written"),
    [
        ([-0.015, -0.00473, -0.0001], [0.185, 0.048, 0.05], ["-0.015", "-0.005", "0.000"]),
        ([-15.60479], [9.371], ["-15.6"]),
        ([1234567.89], [45678], ["1,234,568"]),
        ([0.123456, 0], [0.02, 1e-18], ["0.123", "0.000"]),
        ([0.123456, math.nan, -math.inf], [], ["0.123", "", "-inf"]),
        ([2.5e-12, 4e-13], [3e-13], ["2.50e-12", "0.40e-12"]),
    ],
)
def test_numbers_stop_at_the_second_digit_of_the_typical_error(values, errors, written):
    assert list(map(precision(values, errors), values)) == written


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.integers(-30, 30))
def test_rounding_costs_at_most_a_twentieth_of_the_error_at_any_scale(value, error, power):
    value, error = value * 10.0**power, error * 10.0**power
    read = float(precision([value], [error])(value).replace(",", ""))
    assert abs(read - value) <= 0.051 * error


def test_an_interval_says_which_bounds_it_has():
    ends = [(0.00803, 0.188), (0.02, math.inf), (-math.inf, 0.1), (-math.inf, math.inf)]
    said = [span(*pair, precision(pair, [0.046])) for pair in ends]
    assert said == ["0.008 to 0.188", "at least 0.020", "at most 0.100", "unbounded"]


def test_digits_never_contradict_the_words():
    write = precision([-0.28], [0.14])
    assert span(-0.57, -0.003, write) == "-0.57 to -0.003"
    assert span(-0.57, 0.003, write) == "-0.57 to 0.00"
    written = [p_text(p_value) for p_value in (0.04996, 0.0504, 0.05, 0.05 - 1e-15, 0.0312)]
    assert written == ["0.04996", "0.0504", "0.050", "<0.050", "0.031"]


def test_a_table_has_headings_in_words_and_one_precision():
    rows = pd.DataFrame(
        {
            "time": [1999.0, 2000.25],
            "arm": [None, None],
            "estimate": [-0.015, -0.00473],
            "se": [0.085, 0.048],
            "lower": [-math.inf] * 2,
            "upper": [0.1248, 0.00803],
            "p_value": [0.43, 1e-9],
            "periods_before": [5, 6],
        }
    )
    assert text_table(rows).splitlines() == [
        "   Time  Estimate  Std. error  At most  p-value  Periods before",
        "   1999    -0.015       0.085    0.125    0.430               5",
        "2000.25    -0.005       0.048    0.008   <0.001               6",
    ]
    assert readable(readable(rows)).equals(readable(rows))


def test_rows_in_different_units_each_keep_their_digits():
    balance = pd.DataFrame({"treated": [0.17353, 127.1], "synthetic": [0.17412, 126.94]})
    assert readable(balance).to_numpy().tolist() == [["0.1735", "0.1741"], ["127.1", "126.9"]]


def test_weights_that_are_all_but_zero_do_not_set_the_precision():
    weights = pd.DataFrame({"importance": [1 / 3, 3e-9, 2e-7]})
    assert readable(weights)["Importance"].tolist() == ["0.333", "0.000", "0.000"]
