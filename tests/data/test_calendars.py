"""What a table's periods mean: late adopters, years with weeks, closed days and retail months."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from data.small_tables import ROLES, VALUES, codes, read, saved, table
from panelweave.core.labels import label_text


def additive(periods, starts, early=0):
    """Unit plus period effects, and 5 from `early` places before each unit's place in `starts`."""
    places = np.arange(len(periods))
    noise = np.random.default_rng(0).normal(size=len(periods))
    rows = [
        {
            "u": unit,
            "t": period,
            "y": unit + noise[at] + 5 * (at >= start - early),
            "d": at >= start,
        }
        for unit, start in enumerate(starts)
        for at, period in zip(places, periods, strict=True)
    ]
    return pd.DataFrame(rows)


def fit(frame, **options):
    return pw.fit(frame, **{**ROLES, "method": "did", "variance": "none", **options})


@pytest.mark.parametrize("controls", [0, 4])
@pytest.mark.parametrize(
    "every",
    [np.arange(16), 1960 + 4 * np.arange(16), pd.date_range("2020-01", periods=16, freq="MS")],
)
def test_units_that_anticipate_an_adoption_after_the_end_are_no_controls(every, controls):
    starts = np.array([6, 6, 12, 13, 14][: 4 + (controls > 0)] + [99] * controls)
    whole = additive(every, starts, early=2)
    whole["first"] = whole.u.map({u: every[at] for u, at in enumerate(starts) if at < 99})
    for result in (
        fit(whole[whole.t < every[12]], adoption="first", anticipation=2),
        fit(whole, treatment="d", periods=[every[0], every[11]], anticipation=2),
    ):
        assert result.att == pytest.approx(5)
        (warning,) = (note for note in result.warnings if note.code == "late_adopters")
        assert "2, 3" in warning
        assert "2, 3, 4" not in warning


def test_an_array_may_hold_an_adoption_just_after_its_end():
    starts = np.array([6, 12, 99, 99])
    y = 5.0 * (np.arange(12) >= starts[:, None] - 2) + np.arange(12) ** 2
    result = pw.fit(y, adoption=starts, anticipation=2, method="did", variance="none")
    assert result.att == pytest.approx(5)


def through_new_year(parts, name, start):
    frame = additive(parts, [start, 99, 99, 99]).rename(columns={"t": name})
    wrap = next(at for at, part in enumerate(parts) if part in (1, "Q1", "Jan"))
    return frame.assign(YEAR=np.tile(2023 + (np.arange(len(parts)) >= wrap), 4))


PAIRS = [
    ("WEEK", [*range(40, 53), *range(1, 18)], 20, "2024-W08", "2024-W18"),
    ("fiscal_week", [*range(45, 54), *range(1, 9)], 7, "2023-W52", "2024-W09"),
    ("Month", [9, 10, 11, 12, 1, 2, 3, 4], 6, "2024-03", "2024-05"),
    ("part", ["Nov", "Dec", "Jan", "Feb", "Mar"], 3, "Feb 2024", "2024-04"),
    ("part", ["Q3", "Q4", "Q1", "Q2"], 3, "2024Q2", "2024-Q3"),
]


@pytest.mark.parametrize("name, parts, at, start, following", PAIRS)
def test_a_year_and_its_part_are_one_period(tmp_path, name, parts, at, start, following):
    frame = through_new_year(parts, name, at)[::-1]
    for source, time in (frame, ["YEAR", name]), (saved(tmp_path, frame.to_csv()), [name, "YEAR"]):
        assert fit(source, time=time, treated=[0], start=start).att == pytest.approx(5)
        calendar = read(source, time=time).labels.calendar
        assert calendar.steps.tolist() == list(range(len(parts)))
        assert calendar.future(1) == [following]


@pytest.mark.parametrize("name, parts", [PAIRS[case][:2] for case in (0, 2, 4)])
def test_a_column_that_wraps_is_refused_with_the_name_of_its_year(tmp_path, name, parts):
    frame = through_new_year(parts, name, 99)
    frame.to_parquet(tmp_path / "data.parquet")
    for source in frame, tmp_path / "data.parquet":
        with pytest.raises(pw.PanelweaveError, match=rf'time = \["YEAR", "{name}"\]'):
            read(source, time=name)
    assert not read(frame.assign(YEAR=2023), time=name, time_order=parts).notes


def test_weeks_that_may_wrap_get_a_warning_when_no_column_has_the_year():
    frame = through_new_year(PAIRS[0][1], "WEEK", 99).drop(columns="YEAR")
    assert codes(read(frame, time="WEEK")) == ["periods_may_wrap"]


def test_months_that_recur_in_several_years_are_not_pooled_in_silence():
    frame = through_new_year([11, 12, *range(1, 13)], "month", 99)
    with pytest.raises(pw.PanelweaveError, match=r'time = \["YEAR", "month"\]'):
        read(frame, time="month")
    assert "'YEAR'" in read(frame, time="month", aggregate="mean").notes[0]


def test_a_part_that_no_year_has_is_refused():
    with pytest.raises(pw.PanelweaveError, match="'2023' and '14' in row 1"):
        read(through_new_year([12, 14, 1], "month", 99), time=["YEAR", "month"])


def test_zero_as_an_adoption_date_is_flagged_until_never_settles_it():
    frame = additive(range(-6, 6), [9] * 3 + [99] * 9)
    frame["first"] = np.repeat([3] * 3 + [0] * 7 + [np.nan] * 2, 12)
    assert "adoption_zero" in codes(read(frame, adoption="first"))
    assert fit(frame, adoption="first", never=0).att == pytest.approx(5)
    literal = read(frame, adoption="first", never="blank")
    assert (len(literal.pattern.treated), literal.notes) == (10, ())
    coded = read(frame.fillna(-1), adoption="first", never=[0, -1])
    assert coded.pattern.treated.tolist() == [0, 1, 2]


@pytest.mark.parametrize("week", ["1111110", "1111001", "0111111", "1010100", "1111000", "0000011"])
def test_weekdays_that_never_occur_are_no_steps(week):
    days = pd.bdate_range("2024-01-01", periods=45, freq="C", weekmask=week)
    frame = additive(days[:36].delete(9), [25, 99, 99])
    calendar = read(frame).labels.calendar
    assert calendar.future(9) == days[36:].tolist()
    assert calendar.steps.tolist() == [step for step in range(36) if step != 9]
    assert calendar.cycle == week.count("1")
    times = fit(frame, treatment="d", estimands="event").tidy().time
    assert times[times >= 0].tolist() == list(range(10))


def test_a_weekday_that_is_absent_once_is_a_gap():
    days = pd.date_range("2024-01-01", periods=10).delete(6)
    assert read(additive(days, [99])).labels.calendar.steps[-1] == 9


@pytest.mark.parametrize(
    "written",
    [
        lambda week: week,
        lambda week: pd.Timestamp("2021-01-30") + pd.Timedelta(weeks=week),
        lambda week: f"{pd.Timestamp('2021-01-30') + pd.Timedelta(weeks=week):%G-W%V}",
    ],
)
@pytest.mark.parametrize("quarter", [(4, 4, 5), (4, 5, 4)])
def test_a_retail_month_is_one_step(quarter, written):
    weeks = np.cumsum([*quarter * 3, 4, 5, 5, *quarter * 3]).tolist()
    periods = list(map(written, weeks))
    calendar = read(additive(periods[:17], [99])).labels.calendar
    assert (calendar.steps.tolist(), calendar.cycle) == (list(range(17)), 12)
    assert list(map(label_text, calendar.future(4))) == list(map(label_text, periods[17:]))


def test_periods_keeps_a_window_and_ignores_what_lies_outside():
    frame = table().astype({"y": object})
    frame.loc[0, "y"] = "broken"
    panel = read(frame, treatment="d", periods=[2002, 2003])
    assert np.array_equal(panel.y, VALUES[:, 1:3])
    assert panel.labels.calendar.steps.tolist() == [0, 1]
    assert panel.labels.calendar.future(1) == [2004]
    assert panel.pattern.adoption.tolist() == [2, 2, 1]
    with pytest.raises(pw.PanelweaveError, match="2010 to 2020 holds none of the periods"):
        read(table(), periods="2010..2020")


def test_a_period_with_no_outcome_yet_is_left_out():
    frame = additive(range(2010, 2020), [6, 99, 99])
    frame.loc[frame.t == 2019, "y"] = np.nan
    result = fit(frame, treatment="d")
    assert result.att == pytest.approx(5)
    assert any(note.code == "periods_left_out" and "2019" in note for note in result.warnings)
    assert read(frame).labels.calendar.future(1) == [2019]
