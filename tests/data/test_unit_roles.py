"""Baselines, predictors, categories, spend and denominators."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from data.small_tables import ARMS, VALUES, codes, read, saved, table
from panelweave.cli.flags import data_table
from panelweave.data.reading import read_panel
from panelweave.data.spec import DataConfig

X = np.arange(12.0) ** 2


def test_a_baseline_is_one_number_or_one_set_of_indicators_per_unit():
    frame = table(size=np.repeat([3, 1, 2], 4), region=np.repeat(["west", "east", "west"], 4))
    panel = read(frame, treatment="d", baseline=["size", "region"])
    assert panel.labels.baseline == ("size", "region=west")
    assert panel.baseline.tolist() == [[3, 1], [1, 0], [2, 1]]
    assert not panel.notes
    coded = read(frame.astype({"size": "category"}), baseline="size")
    assert coded.labels.baseline == ("size=2", "size=3")


def test_a_baseline_that_changes_is_taken_from_before_treatment():
    frame = table(x=X, kind=list("abzzaazzbbzz"))
    panel = read(frame, treatment="d", baseline=["x", "kind"])
    assert panel.baseline.tolist() == [[0.5, 1], [20.5, 0], [72.5, 1]]
    assert codes(panel) == ["baseline_changes"] * 2
    early = read(frame, treatment="d", baseline="x", anticipation=1)
    assert early.baseline.ravel().tolist() == [0, 16, 64]


@pytest.mark.parametrize(
    "other, message",
    [
        ([7, 3, 5], "'size', 'other' are collinear"),
        ([1, 1, 1], "'other' is the same for every unit"),
        ([1, np.nan, 5], "'other' has no value for b"),
    ],
)
def test_a_baseline_that_cannot_be_used_is_named(other, message):
    frame = table(size=np.repeat([3, 1, 2], 4), other=np.repeat(other, 4))
    with pytest.raises(pw.PanelweaveError, match=message):
        read(frame, treatment="d", baseline=["size", "other"])


def test_predictors_are_means_over_their_spans_that_ignore_gaps(shared):
    frame = pd.read_csv(shared / "data" / "prop99_predictors.csv")
    spec = DataConfig(
        **{"unit": "state", "time": "year", "outcome": "cigsale"},
        **{"treated": "California", "start": 1989},
        predictors=[{"column": "beer", "periods": [1980, 1988]}, "cigsale=1975", "lnincome"],
    )
    panel = read_panel(frame, spec)
    expected = [
        frame[frame.year.between(first, last)].groupby("state")[column].mean()
        for column, first, last in [
            ("beer", 1980, 1988),
            ("cigsale", 1975, 1975),
            ("lnincome", 0, 1988),
        ]
    ]
    np.testing.assert_allclose(panel.predictors, np.transpose(expected))
    assert panel.labels.predictors[:2] == ("beer (1980 to 1988)", "cigsale (1975)")
    assert DataConfig(**spec.to_config()) == spec


@pytest.mark.parametrize(
    "predictors, options, message",
    [
        ("y=2001..2003", {}, "'y' over 2001 to 2003 reaches into treatment"),
        ("y=2002", {"anticipation": 1}, "felt from 2002"),
        ("x=2001", {}, r"x \(2001\) has no values for a"),
        ("x=1990..1995", {}, "1990 to 1995 holds none of the periods"),
        (["y=2001", "y=2001"], {}, "listed twice"),
    ],
)
def test_a_predictor_that_cannot_be_used_is_named(predictors, options, message):
    frame = table(x=np.where(X > 0, X, np.nan))
    with pytest.raises(pw.PanelweaveError, match=message):
        read(frame, treatment="d", predictors=predictors, **options)


def test_a_wide_table_may_lack_some_periods_of_a_predictor():
    wide = pd.DataFrame(VALUES, columns=[f"y_{year}" for year in range(2001, 2005)])
    wide = wide.assign(u=list("abc"), x_2002=[4, 5, 6])
    panel = read(wide, layout="periods_across", treated="c", start=2003, predictors=["x", "y"])
    assert panel.predictors.tolist() == [[4, 2], [5, 12], [6, 22]]


def test_a_covariate_of_categories_removes_each_category_s_shift(tmp_path):
    frame = pw.demo_data()
    frame["weather"] = np.random.default_rng(0).choice(["rain", "snow", "sun"], len(frame))
    frame["sales"] = (
        5.0 * frame.promo + frame.week + frame.weather.map({"rain": 0, "snow": -9, "sun": 4})
    )
    roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    for source in frame, saved(tmp_path, frame.to_csv(index=False)):
        result = pw.fit(source, **roles, covariates="weather", method="did", variance="none")
        assert result.att == pytest.approx(5)


def test_a_stray_word_does_not_make_a_numeric_covariate_categories():
    with pytest.raises(pw.PanelweaveError, match="'oops' in row 11"):
        read(table(x=[*map(str, range(11)), "oops"]), covariates="x")


def test_a_denominator_makes_the_outcome_a_rate_and_its_zeros_holes():
    panel = read(table(visits=X), denominator="visits")
    np.testing.assert_allclose(panel.y.ravel(), [np.nan, *(VALUES.ravel()[1:] / X[1:])])
    assert panel.denominator.ravel().tolist() == X.tolist()
    assert (panel.labels.denominator, codes(panel)) == ("visits", ["zero_denominator"])
    with pytest.raises(pw.PanelweaveError, match="'visits' is -1 for a in 2001"):
        read(table(visits=X - 1), denominator="visits")


def test_the_rate_of_combined_rows_is_the_ratio_of_their_sums():
    frame = pd.concat([table(visits=1, cost=1), table(visits=3, y=0, cost=2)])
    panel = read(frame, denominator="visits", spend="cost", aggregate="sum")
    np.testing.assert_allclose(panel.y, VALUES / 4)
    assert (panel.spend == 3).all()


def test_spend_is_a_column_or_a_total_that_is_spread_over_the_treated_cells():
    for total in 100, "100":
        assert np.array_equal(read(table(), treatment="d", spend=total).spend, 50 * ARMS)
    frame = table(cost=np.where(ARMS, 7.0, np.nan).ravel())
    panel = read(frame, treatment="d", spend="cost")
    assert np.array_equal(panel.spend, 7 * ARMS)
    assert (panel.labels.spend, panel.notes) == ("cost", ())
    with pytest.raises(pw.PanelweaveError, match="above zero"):
        read(table(), treatment="d", spend=-1)


def test_arrays_take_the_same_roles():
    spec = DataConfig(
        treatment=ARMS,
        baseline=np.array([3.0, 1, 2]),
        predictors="outcome=1",
        spend=2.0 * ARMS,
        denominator=np.full((3, 4), 2),
    )
    panel = read_panel(VALUES, spec).take(np.array([2, 2, 0]))
    assert panel.baseline.ravel().tolist() == [2, 2, 3]
    assert panel.predictors.ravel().tolist() == [11.25, 11.25, 1.25]
    assert panel.spend.sum() == 8


def test_flags_give_the_same_table_as_a_config():
    flags = {
        "predictors": ("x=1..3", "y=2"),
        "time": ("year,week",),
        "periods": ("1..9",),
        "where": ("sex=F", "sex=M", "unit=a=b"),
        "replace": ("<=5=2.5",),
    }
    assert DataConfig(**data_table("data.csv", flags)) == DataConfig(
        path="data.csv",
        predictors=[{"column": "x", "periods": ["1", "3"]}, {"column": "y", "periods": "2"}],
        time=["year", "week"],
        periods=["1", "9"],
        where={"sex": ["F", "M"], "unit": "a=b"},
        replace={"<=5": 2.5},
    )
