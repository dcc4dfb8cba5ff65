import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from data.small_tables import ARMS, ROLES, VALUES, read, table, warned
from panelweave.core.errors import PanelweaveError
from panelweave.data.reading import read_panel
from panelweave.data.spec import DataConfig


def per_unit(*values):
    return np.repeat(np.array(values, object), 4)


def changed(column, row, value):
    frame = table().astype({column: object})
    frame.loc[row, column] = value
    return frame


REFUSALS = [
    (table(), {"outcome": "yy"}, "no column 'yy'. Did you mean 'y'"),
    (table(), {"outcome": None}, "`outcome` is not given"),
    (table(), {"covariates": "y"}, "named twice"),
    (table()[:0], {}, "no rows"),
    (changed("y", 5, "oops"), {}, r"'oops' in row 5 \(unit b, period 2002\)"),
    (changed("y", 5, -np.inf), {}, r"row 5 \(unit b, period 2002\), which is infinite"),
    (changed("y", 5, 1e300), {}, "too large"),
    (table(y=np.nan), {}, "empty in every row"),
    (changed("u", 5, "B"), {}, r"'B' \(row 5\) and 'b' \(row 4\) differ only in case"),
    (table(["a b", "a  b", "c"]), {}, "differ only in case or spaces"),
    (changed("u", 5, None), {}, "blank in 1 row, first in row 5"),
    (
        changed("t", 5, 2001),
        {},
        r"11.5 in row 4 and 12.5 in row 5 \(unit b, period 2001.*aggregate",
    ),
    (table(t=range(12)), {}, "row id"),
    (table(), {"max_cells": 11}, "needs 12 cells.*max_cells"),
    (table(d=0), {"treatment": "d"}, "No unit is treated"),
    (table(d=per_unit(0, 0, 1)), {"treatment": "d"}, "all periods.*`treated`.*`start`"),
    (changed("d", 10, 0.5), {"treatment": "d"}, r"row 10 \(unit c, period 2003\). A dose"),
    (changed("d", 10, 2), {"treatment": "d"}, "`control`.*`adoption`"),
    (changed("d", 10, "tax"), {"treatment": "d", "control": "none"}, "'none' is not an arm"),
    (table(), {"treated": "cc", "start": 2003}, "'cc' is not a unit. Did you mean 'c'"),
    (table(), {"treated": "c", "start": 2030}, "run from 2001 to 2004"),
    (table(), {"treated": "c"}, "go together"),
    (table(), {"treatment": "d", "adoption": "d"}, "Give one"),
    (table(), {"control": 0}, "needs `treatment`"),
    (table(), {"sheet": "one"}, "does not apply to a frame"),
    (table(), {"treatment": ARMS}, "name of a column"),
    (table(a=0), {"adoption": "a"}, "No unit is treated"),
    (table(a=per_unit(0, "soon", 2003)), {"adoption": "a"}, "'soon' in row 4"),
    (table(), {"adoption": "t"}, "one value per unit"),
    (table(w=per_unit(1, -1, 1)), {"weight": "w"}, "negative or infinite for b"),
    (table(w=per_unit(1, 1, 0)), {"weight": "w", "treatment": "d"}, "zero for every treated"),
    (table(), {"cluster": "d"}, "one value per unit"),
    (table(g=per_unit("x", None, "x")), {"cluster": "g"}, "blank for b"),
    (table(), {"donors": "a", "exclude_donors": "a"}, "both name a"),
    (object(), {}, "Give a pandas, polars or Arrow table"),
]


@pytest.mark.parametrize("frame, options, message", REFUSALS)
def test_bad_input_is_refused_with_its_cause(frame, options, message):
    with pytest.raises(PanelweaveError, match=message):
        read(frame, **options)


def test_a_row_id_as_time_is_refused_before_the_grid_is_allocated():
    rows = np.arange(1_000_000)
    with pytest.raises(PanelweaveError, match="row id"):
        read(pd.DataFrame({"u": rows // 10, "t": rows, "y": 1.0}))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"treated": list("abc"), "start": 2003}, "(?i)control|never.treated|donor"),
        ({"treated": "c", "start": 2001}, "(?i)before|first period"),
    ],
)
def test_patterns_that_a_method_cannot_use_are_refused_by_the_fit(options, message):
    frame = table()
    with pytest.raises(PanelweaveError, match=message):
        pw.fit(frame, **ROLES, **options, variance="none")


@pytest.mark.parametrize("how, value", {"mean": 4, "sum": 12, "median": 2.5, "max": 8}.items())
def test_clashing_rows_are_aggregated_on_request(how, value):
    frame = pd.concat([table(), table(y=2.5)[:1], table(y=8)[:1]])
    panel = read(frame, treatment="d", aggregate=how)
    assert panel.y[0].tolist() == [value, 2.5, 3.5, 4.5]
    assert warned(panel, f"combined by {how}")


def test_identical_rows_count_once_but_arms_are_never_aggregated():
    panel = read(pd.concat([table(), table()[:2]]), treatment="d")
    assert np.array_equal(panel.y, VALUES)
    assert warned(panel, "2 rows repeated")
    with pytest.raises(PanelweaveError, match="differs between"):
        read(pd.concat([table(), table(d=1)[:1]]), treatment="d", aggregate="mean")


def test_absent_rows_are_holes_that_take_their_neighbours_arm():
    panel = read(table().drop([0, 5, 11]), treatment="d")
    assert np.flatnonzero(np.isnan(panel.y)).tolist() == [0, 5, 11]
    assert np.array_equal(panel.pattern.arms[0], ARMS)
    assert not panel.notes and not panel.complete


def test_a_hole_at_adoption_is_flagged():
    panel = read(table().drop(10), treatment="d")
    assert panel.pattern.adoption[2] == 3
    assert warned(panel, "uncertain for c")


def test_a_column_that_only_ticks_treated_rows_is_read_with_a_warning():
    panel = read(table(d=np.where(ARMS.ravel(), 1, np.nan)), treatment="d")
    assert np.array_equal(panel.pattern.arms[0], ARMS)
    assert warned(panel, "blanks are read as control")


def test_arms_are_named_control_first():
    frame = table(d=["none"] * 6 + ["tax"] * 2 + ["None"] * 2 + ["ban"] * 2)
    panel = read(frame, treatment="d", control="none")
    assert [arm.lower() for arm in panel.labels.arms] == ["none", "ban", "tax"]
    assert panel.pattern.arms[0, :, -1].tolist() == [0, 2, 1]
    assert read(table(), treatment="d", control="0").labels.arms == ("control", "treated")
    assert read(changed("d", 7, 2), treatment="d", control="0").labels.arms == (0, 1, 2)
    assert read(table()).labels.arms == ("control",)


def test_each_outcome_may_have_its_own_treatment():
    frame = table(z=-VALUES.ravel(), e=ARMS[::-1].ravel())
    panel = read(frame, outcome=["y", "z"], treatment=["d", "e"])
    assert np.array_equal(panel.outcomes, [VALUES, -VALUES])
    assert np.array_equal(panel.pattern.arms, [ARMS, ARMS[::-1]])


def test_zero_is_an_adoption_date_only_where_it_is_a_period():
    frame = table(periods=[-2, -1, 0, 1], a=per_unit(None, np.inf, 0))
    assert read(frame, adoption="a").pattern.adoption.tolist() == [4, 4, 2]


def test_adoption_outside_the_periods_is_flagged():
    panel = read(table(a=per_unit(2010, 1990, 2002.5)), adoption="a")
    assert panel.pattern.adoption.tolist() == [4, 0, 2]
    assert all(warned(panel, words) for words in ("after the last", "before the first", "between"))


def test_unit_level_roles_follow_the_sorted_units():
    frame = table("cab", w=per_unit(3, 1, 2), g=per_unit("x", "y", "x"), x=VALUES.ravel() * 2)
    panel = read(frame, ["g"], weight="w", cluster="g", covariates="x", exclude_donors="b")
    assert panel.units.tolist() == ["a", "b", "c"]
    assert panel.weights.tolist() == [1, 2, 3]
    assert panel.clusters.tolist() == [1, 0, 0]
    assert panel.labels.attributes["g"].tolist() == ["y", "x", "x"]
    assert panel.pattern.eligible.tolist() == [True, False, True]
    assert np.array_equal(panel.covariates[0], 2 * panel.y)
    assert read(frame, donors="a, b").pattern.eligible.tolist() == [True, True, False]


def test_simultaneous_arms_stand_side_by_side():
    frame = pd.concat([table(d="none"), table(d=per_unit("x", "y", "x"), y=-VALUES.ravel())])
    panel = read(frame, treatment="d", control="none", simultaneous=True)
    assert np.array_equal(panel.y, np.hstack([VALUES, -VALUES]))
    assert panel.pattern.arms[0, 1].tolist() == [0, 0, 0, 0, 2, 2, 2, 2]
    assert panel.labels.calendar.steps.tolist() == list(range(8))
    with pytest.raises(PanelweaveError, match="one other arm"):
        read(pd.concat([frame, table(d="z")]), treatment="d", control="none", simultaneous=True)


def test_the_config_survives_json():
    frame = table([7, 8, 9], pd.date_range("2020-01-01", periods=4))
    spec = DataConfig(**ROLES, treated=np.array([9]), start=frame.t[2], donors={np.int64(7)})
    again = DataConfig(**json.loads(json.dumps(spec.to_config())))
    assert again == spec
    assert np.array_equal(read_panel(frame, again).pattern.arms[0], ARMS)


def test_totals_are_left_out_unless_kept():
    frame = table(["a", "b", "Total"])
    assert read(frame).units.tolist() == ["a", "b"]
    assert warned(read(frame), "'Total'")
    assert len(read(frame, keep_summaries=True).units) == 3


def test_reading_leaves_the_frame_alone():
    frame = table(np.array([1, 2, 3], np.int32)).set_index("t")
    before = frame.copy()
    read(frame, treatment="d")
    pd.testing.assert_frame_equal(frame, before)


def test_arrays_are_copied():
    layers = np.stack([VALUES, -VALUES], axis=2)
    spec = DataConfig(treatment=ARMS, weight=[1, 2, 3], cluster=[5, 5, 9], covariates=VALUES)
    panel = read_panel(layers, spec)
    assert not np.shares_memory(panel.outcomes, layers)
    assert not np.shares_memory(panel.covariates, VALUES)
    assert not np.shares_memory(panel.pattern.arms, ARMS)
    assert np.array_equal(panel.outcomes[1], -VALUES)
    assert (panel.weights.tolist(), panel.clusters.tolist()) == ([1, 2, 3], [0, 0, 1])
    assert spec.to_config()["treatment"] is None


def test_masked_cells_are_holes():
    assert np.isnan(read_panel(np.ma.masked_greater(VALUES, 24), DataConfig()).y[2, 3])


@pytest.mark.parametrize(
    "values, options, message",
    [
        (VALUES[0], {}, "units by periods"),
        (VALUES, {"treatment": ARMS.T}, r"shape \(4, 3\)"),
        (VALUES, {"treatment": ARMS / 2}, "dose"),
        (VALUES, {"treatment": "d"}, "no column 'd'"),
        (VALUES, {"adoption": [1, 2]}, "one value per unit"),
        (VALUES, {"aggregate": "sum"}, "does not apply"),
        (np.where(ARMS, np.inf, VALUES), {}, "infinite for unit 2, period 2"),
        (VALUES.astype(complex), {}, "real numbers"),
    ],
)
def test_bad_arrays_are_refused(values, options, message):
    with pytest.raises(PanelweaveError, match=message):
        read_panel(values, DataConfig(**options))


def test_a_misspelt_unit_is_pointed_out():
    frame = table(["Ohio", "Iowa", "Utah"])
    frame.loc[1, "u"] = "Ohoi"
    assert warned(read(frame), "'Ohio' and 'Ohoi' have like names")


@pytest.mark.parametrize(
    "dtype", ["str", "string[python]", "string[pyarrow]", "large_string[pyarrow]", object]
)
def test_a_long_sorted_frame_reads_like_a_pivot(dtype):
    cells = np.arange(12_000)
    units = pd.Series(cells // 30).map("n{}".format).astype(dtype)
    frame = pd.DataFrame({"u": units, "t": cells % 30, "y": cells / 7})
    assert np.array_equal(read(frame).y, frame.pivot(index="u", columns="t", values="y"))
    frame.loc[500:501, "u"] = None
    with pytest.raises(PanelweaveError, match="blank in 2 rows, first in row 500"):
        read(frame)


def test_a_column_for_an_estimand_may_be_blank_for_controls():
    panel = read(table(g=per_unit(None, "", "x")), ["g"])
    assert panel.labels.attributes["g"].tolist() == [None, None, "x"]


def test_treated_may_be_a_table_of_arms_and_their_units():
    panel = read(table(), treated={"radio": "c", "post": ["a"]}, start=2003, end=2003)
    assert panel.labels.arms == ("control", "radio", "post")
    assert panel.pattern.arms[0].tolist() == [[0, 0, 2, 0], [0, 0, 0, 0], [0, 0, 1, 0]]


@pytest.mark.parametrize(
    ("treated", "words"),
    [
        ({"radio": ["a", "c"], "post": ["a"]}, "two arms have a"),
        ({"radio": ["a"], "post": []}, "'post' has no unit"),
        ({"Control": ["a"]}, "from 'control'"),
    ],
)
def test_arms_that_overlap_or_are_empty_are_refused(treated, words):
    with pytest.raises(PanelweaveError, match=words):
        read(table(), treated=treated, start=2003)


def test_reading_a_large_frame_takes_under_three_times_the_memory_of_its_outcomes():
    units, periods = 20_000, 60
    columns = {"u": np.arange(units).repeat(periods), "t": np.tile(np.arange(periods), units)}
    frame = pd.DataFrame({**columns, "y": np.random.default_rng(0).gamma(9, size=units * periods)})
    tracemalloc.start()
    panel = read_panel(frame, DataConfig(unit="u", time="t", outcome="y"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * panel.outcomes.nbytes
