"""Campaigns that end, sparse exports, survey rows, changing weights and logarithms."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import panelweave as pw
from data.small_tables import ARMS, ROLES, VALUES, read, saved, table, warned
from panelweave.cli.main import app
from panelweave.core.errors import PanelweaveError
from panelweave.core.labels import label_text


def series(periods, **options):
    return read(pd.DataFrame({"u": "a", "t": periods, "y": 1.0}), **options)


def test_every_key_of_the_data_table_has_a_flag():
    flags = {option.name for option in app.commands["fit"].params}
    assert set(pw.DataConfig.model_fields) - flags == {"path"}


def test_end_switches_treatment_off_in_tables_and_arrays():
    wanted = [[0] * 4, [0] * 4, [0, 1, 1, 0]]
    panel = read(table(), treated="c", start=2002, end=2003)
    assert panel.pattern.arms[0].tolist() == wanted and not panel.notes
    arrays = pw.read_panel(VALUES, pw.DataConfig(treated=[2], start=1, end=2))
    assert arrays.pattern.arms[0].tolist() == wanted


DAYS = pd.date_range("2019-12-01", "2021-02-01")


@pytest.mark.parametrize(
    "periods, end, last",
    [
        ([1, 3, 5, 7], 4, "3"),
        ([1, 3, 5, 7], 9, "7"),
        (DAYS, "2020-03-05", "2020-03-05"),
        (DAYS, "2020-02", "2020-02-29"),
        (DAYS, "2020Q2", "2020-06-30"),
        (DAYS, "2020-W02", "2020-01-12"),
        (DAYS, 2020, "2020-12-31"),
        (DAYS.strftime("%Y-%m").unique(), 2020, "2020-12"),
        (pd.period_range("2019-12", periods=15, freq="M"), "2020-03", "2020-03"),
        (pd.date_range("2020-01-01", periods=72, freq="h"), "2020-01-02", "2020-01-02 23:00:00"),
        (pd.date_range("2020-01-01", periods=72, freq="h"), "2020-01-02 00:00", "2020-01-02"),
    ],
)
def test_end_takes_in_the_whole_of_what_it_names(periods, end, last):
    panel = series(periods, treated="a", start=str(periods[1]), end=end)
    assert label_text(panel.labels.periods[panel.pattern.arms[0, 0] > 0][-1]) == last
    assert warned(panel, "last treated period") != str(end).startswith(last)


@pytest.mark.parametrize(
    "frame, options, message",
    [
        (table(), {"treated": "c", "start": 2003, "end": 2002}, "before the first treated"),
        (table(), {"treated": "c", "start": 2003, "end": "soon"}, "'soon' is not one of"),
        (table(), {"treatment": "d", "end": 2003}, "needs `treated` and `start`"),
        (table(), {"anticipation": 1}, "needs a treatment"),
        (table(), {"treatment": "d", "anticipation": -1}, "anticipation"),
        (table(w=1), {"row_weight": "w"}, '`aggregate` to "mean"'),
        (table(w=-1), {"row_weight": "w", "aggregate": "mean"}, r"negative in row 0 \(unit a"),
        (table(w=np.nan), {"row_weight": "w", "aggregate": "mean"}, r"blank in row 0 \(unit a"),
        (table(w=0), {"row_weight": "w", "aggregate": "mean"}, "zero in every row"),
        (table(y=VALUES.ravel() - 1.5), {"transform": "log"}, "is 0 for a in 2001.*log1p"),
        (table(y=VALUES.ravel() - 2.5), {"transform": "log1p"}, "is -1 for a in 2001. Correct"),
        (table().drop(5), {"transform": "log", "absent": "zero"}, "(?s)b in 2002.*with no row"),
        (table(periods=[1, 2, 3, 999]), {"absent": "zero"}, "only 4 of the 999 periods"),
        (table(periods=[1, 2, 3, 9]), {"absent": "zero", "max_cells": 20}, "needs 27 cells"),
        (table(w=[None, None, 1, 2] * 3), {"weight": "w", "treatment": "d"}, "no value before"),
        (table(w=[1, 2, 3, -4] * 3), {"weight": "w", "treatment": "d"}, "negative"),
    ],
)
def test_what_cannot_be_meant_is_refused(frame, options, message):
    with pytest.raises(PanelweaveError, match=message):
        read(frame, **options)


def sparse_sales(periods):
    counts = np.random.default_rng(0).poisson(2, (8, len(periods)))
    counts[0] += 1
    counts[:, [3, 8]] = 0
    counts[1, 8 + 1] = 0
    frame = pd.DataFrame({"u": np.arange(8).repeat(len(periods)), "t": list(periods) * 8})
    return frame.assign(y=counts.ravel()), counts


@pytest.mark.parametrize(
    "periods",
    [
        range(1, 13),
        range(202001, 202013),
        [2000 + step / 4 for step in range(12)],
        pd.date_range("2020-02-20", periods=12),
        pd.date_range("2020-03-22", periods=12, tz="Europe/Berlin"),
        pd.date_range("2020-01-31", periods=12, freq="ME").strftime("%d/%m/%Y"),
        pd.period_range("2020Q1", periods=12, freq="Q"),
        [f"2020m{month}" for month in range(1, 13)],
        list("lkjihgfedcba"),
    ],
)
def test_absent_zero_equals_the_table_with_its_zeros_written_out(periods):
    whole, counts = sparse_sales(periods)
    roles = {"treated": [0, 1], "start": periods[8], "end": periods[10]}
    roles |= {"time_order": periods} if periods[0] == "l" else {}
    full, panel = read(whole, **roles), read(whole[whole.y > 0], absent="zero", **roles)
    assert np.array_equal(panel.y, counts) and panel.complete
    assert panel.labels.periods.tolist() == full.labels.periods.tolist()
    assert np.array_equal(panel.pattern.arms, full.pattern.arms)
    assert warned(panel, "No unit has a row for") and not warned(panel, "falls between")


def test_in_a_sparse_table_a_unit_with_no_row_at_its_start_follows_the_others():
    frame = table(d=[0] * 4 + [0, 0, 1, 1] * 2).drop(10)
    assert read(frame, treatment="d", absent="zero").pattern.adoption.tolist() == [4, 2, 2]
    assert warned(read(frame, treatment="d", absent="zero"), "uncertain for c")
    assert read(frame, treatment="d").pattern.adoption.tolist() == [4, 2, 3]


def test_a_blank_outcome_stays_a_hole_beside_absent_zeros():
    panel = read(table(y=[np.nan, *range(11)]).drop(5), absent="zero")
    assert np.isnan(panel.y[0, 0]) and panel.y[1, 1] == 0


def test_counts_with_absent_rows_and_no_zeros_name_the_option():
    whole, _ = sparse_sales(range(12))
    sparse = whole[whole.y > 0]
    assert warned(read(sparse), '`absent` to "zero"')
    assert not read(sparse, absent="missing").notes
    assert not read(sparse.assign(y=sparse.y - 1)).notes
    assert not read(sparse.assign(y=np.sqrt(sparse.y + 50))).notes


def test_row_weights_give_weighted_cell_means():
    random = np.random.default_rng(0)
    people = pd.concat([table()] * 5).assign(y=random.normal(size=60), x=random.normal(size=60))
    people["w"] = random.uniform(0, 9, 60)
    panel = read(people, treatment="d", covariates="x", aggregate="mean", row_weight="w")
    for name, layer in ("y", panel.y), ("x", panel.covariates[0]):
        values, weights = (people[column].to_numpy().reshape(5, 3, 4) for column in (name, "w"))
        assert layer == pytest.approx(np.average(values, 0, weights))


def test_a_cell_whose_rows_weigh_nothing_is_a_hole():
    panel = read(table(w=[0] + [2] * 11), aggregate="mean", row_weight="w")
    assert np.isnan(panel.y[0, 0]) and np.array_equal(panel.y[1:], VALUES[1:])
    assert warned(panel, "`row_weight` of zero")


def test_a_changing_weight_is_its_mean_before_any_treatment():
    frame = table(w=VALUES.ravel(), d=[0] * 7 + [1, 0, 0, 1, 1])
    panel = read(frame, treatment="d", weight="w")
    assert panel.weights.tolist() == [2, 12, 22]
    assert warned(panel, "from 2001 to 2002, before any treatment")
    early = read(frame, treatment="d", weight="w", anticipation=1)
    assert (early.weights.tolist(), early.labels.anticipation) == ([1.5, 11.5, 21.5], 1)
    arrays = pw.read_panel(VALUES, pw.DataConfig(treatment=ARMS, weight=VALUES))
    assert arrays.weights.tolist() == [2, 12, 22]


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_a_transform_follows_aggregation_and_spares_covariates_and_the_input(name):
    twice = pd.concat([table(x=2.0)] * 2)
    panel = read(twice, covariates="x", aggregate="sum", transform=name)
    assert panel.y == pytest.approx(getattr(np, name)(2 * VALUES))
    assert (panel.labels.transform, panel.covariates.max()) == (name, 2)
    values = VALUES.copy()
    assert pw.read_panel(values, pw.DataConfig(transform=name)).y[0, 0] == getattr(np, name)(1.5)
    assert np.array_equal(values, VALUES)


def test_flags_give_the_fit_on_the_prepared_table(tmp_path):
    frame = table(y=VALUES.ravel() ** 2, w=3).assign(y=lambda f: f.y.mask(f.index == 1, 0))
    path = saved(tmp_path, frame[frame.y > 0].to_csv(index=False))
    flags = "--unit u --time t --outcome y --treated c --start 2003 --end 2004 --absent zero "
    flags += "--transform log1p --aggregate mean --row-weight w --method did --variance none"
    done = CliRunner().invoke(app, ["fit", str(path), *flags.split(), "--format", "json"])
    logged = frame.assign(y=np.log1p(frame.y))
    wanted = pw.fit(logged, **ROLES, treatment="d", method="did", variance="none").att
    assert json.loads(done.stdout)["estimates"][0]["estimate"] == pytest.approx(wanted)


@pytest.mark.parametrize(
    "content, options, message",
    [
        (table(["a", "b", "Total"]), {"treatment": "d"}, "No unit is treated.*'Total'"),
        (table(["a", "b", "Mean"]), {"treated": "Mean", "start": 2003}, "not a unit.*keep_summ"),
    ],
)
def test_a_refusal_says_what_was_left_out_before_it(content, options, message):
    with pytest.raises(PanelweaveError, match=f"(?s){message}") as refusal:
        read(content, **options)
    assert str(refusal.value).count("Left out") == 1
