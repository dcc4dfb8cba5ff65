import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from data.small_tables import VALUES, read, table, warned
from panelweave.core.errors import PanelweaveError
from panelweave.core.labels import label_text

EVEN = [0, 1, 2, 3]
# Four periods in order, then the next one; their steps; their season.
CALENDARS = [
    ([1987, 1988, 1999, 2000, 2001], [0, 1, 12, 13], None),
    ([1990, 1995, 2000, 2005, 2010], EVEN, None),
    ([1999.5, 1999.75, 2000.0, 2000.25, 2000.5], EVEN, 4),
    ([1999.833, 1999.917, 2000.0, 2000.083, 2000.166], EVEN, 12),
    ([1999.11, 1999.12, 2000.01, 2000.02, 2000.03], EVEN, 12),
    ([201911, 201912, 202001, 202002, 202003], EVEN, 12),
    ([20193, 20194, 20201, 20202, 20203], EVEN, 4),
    ([202052, 202053, 202101, 202102, 202103], EVEN, 52),
    ([20200227, 20200228, 20200229, 20200301, 20200302], EVEN, 7),
    ("8|9|10|11|12", EVEN, None),
    ("08|09|10|11|12", EVEN, None),
    ("2019-11|2019-12|2020-01|2020-03|2020-04", [0, 1, 2, 4], 12),
    ("11/2019|12/2019|1/2020|2/2020|3/2020", EVEN, 12),
    ("11.2019|12.2019|01.2020|02.2020|03.2020", EVEN, 12),
    ("2019m11|2019m12|2020m1|2020m2|2020m3", EVEN, 12),
    ("Nov 2019|Dec 2019|Jan 2020|Feb 2020|Mar 2020", EVEN, 12),
    ("NOV-99|DEC-99|JAN-00|FEB-00|MAR-00", EVEN, 12),
    ("Dezember 2019|Januar 2020|Februar 2020|März 2020|April 2020", EVEN, 12),
    ("Q3 2019|Q4 2019|Q1 2020|Q2 2020|Q3 2020", EVEN, 4),
    ("2019Q4|2020Q1|2020Q3|2020Q4|2021Q1", [0, 1, 3, 4], 4),
    ("3Q99|4Q99|1Q00|2Q00|3Q00", EVEN, 4),
    ("2020-W51|2020-W52|2020-W53|2021-W01|2021-W02", EVEN, 52),
    ("2020w51|2020w52|2021w1|2021w2|2021w3", EVEN, 52),
    ("2019H1|2019H2|2020H1|2020H2|2021H1", EVEN, 2),
    ("1997/98|1998/99|1999/00|2000/01|2001/02", EVEN, None),
    ("1990-1994|1995-1999|2000-2004|2005-2009|2010-2014", EVEN, None),
    ("FY98|FY99|FY00|FY01|FY02", EVEN, None),
    ("wave-8|wave-9|wave-10|wave-11|wave-12", EVEN, None),
    ("t-2|t-1|t0|t+1|t+2", EVEN, None),
]


@pytest.mark.parametrize("labels, steps, cycle", CALENDARS)
def test_periods_are_ordered_counted_and_continued_in_their_own_style(labels, steps, cycle):
    *periods, following = labels.split("|") if isinstance(labels, str) else labels
    panel = read(table(periods=periods)[::-1], treated="c", start=str(periods[2]))
    calendar = pickle.loads(pickle.dumps(panel.labels.calendar))
    assert np.array_equal(panel.y, VALUES)
    assert list(map(str, calendar.labels)) == list(map(str, periods))
    assert (calendar.steps.tolist(), calendar.cycle) == (steps, cycle)
    assert str(calendar.future(1)[0]) == str(following)
    assert panel.pattern.adoption.tolist() == [4, 4, 2]


def series(periods, **options):
    return read(pd.DataFrame({"u": "a", "t": periods, "y": np.arange(len(periods))}), **options)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize(
    "frequency, cycle",
    {
        **{"h": 24, "15min": 96, "D": 7, "B": 5, "W-FRI": 52, "2W": 26, "4W": 13},
        **{"MS": 12, "ME": 12, "BME": 12, "QS": 4, "QE": 4, "YS": None, "YE": None},
    }.items(),
)
def test_regular_dates_step_by_one_and_continue_as_pandas_does(frequency, cycle, zone):
    dates = pd.date_range("2020-03-10", periods=34, freq=frequency, tz=zone)
    calendar = series(dates[:30]).labels.calendar
    assert (calendar.steps.tolist(), calendar.cycle) == (list(range(30)), cycle)
    assert calendar.future(4) == dates[30:].tolist()


def test_labels_keep_their_type():
    days = [datetime.date(2020, 1, day) for day in range(1, 6)]
    assert series(days[:4]).labels.calendar.future(1) == days[4:]
    quarters = pd.period_range("2019Q3", periods=5, freq="Q")
    assert series(quarters[:4]).labels.calendar.future(1) == [quarters[4]]
    hours = pd.to_timedelta(range(5), "h")
    assert series(hours[:4]).labels.calendar.future(1) == [hours[4]]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.sets(st.dates(datetime.date(1975, 1, 1), datetime.date(2020, 1, 1)), min_size=2, max_size=9),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y/%m/%d", "%d%b%Y", "%a, %B %d, %Y"]),
)
def test_written_dates_are_read_back(days, form):
    days = sorted(days)
    texts = [day.strftime(form) for day in days]
    panel = series(texts, dayfirst=form.startswith("%d"))
    assert [label.date() for label in panel.labels.periods] == days
    assert panel.y[0].tolist() == list(range(len(days)))


def test_ambiguous_dates_need_dayfirst():
    texts = ["01/02/2020", "01/03/2020", "01/04/2020"]
    with pytest.raises(PanelweaveError, match="dayfirst"):
        series(texts)
    assert label_text(series(texts, dayfirst=True).labels.periods[1]) == "2020-03-01"
    assert label_text(series(texts, dayfirst=False).labels.periods[1]) == "2020-01-03"


def test_even_spacing_settles_day_and_month_with_a_warning():
    panel = series(pd.date_range("2019-01-01", periods=24, freq="MS").strftime("%d/%m/%Y"))
    assert panel.labels.calendar.cycle == 12
    assert warned(panel, "dayfirst")


def test_dates_in_both_orders_are_refused():
    with pytest.raises(PanelweaveError, match=r"01/14/2020.*13/01/2020"):
        series(["13/01/2020", "01/14/2020"])


def test_two_digit_years_may_span_a_century_mark():
    panel = series([f"31/12/{year % 100:02}" for year in range(1955, 2008)])
    assert [label.year for label in panel.labels.periods] == list(range(1955, 2008))


@pytest.mark.parametrize(
    "labels",
    [
        "before|during|after|later",
        "Nov|Dec|Jan|Feb",
        "pre1|pre2|post1|post2",
        "30 Jan|31 Jan|01 Feb|02 Feb",
        "t-4|t-3|t-2|t-1",
    ],
)
def test_labels_with_no_clear_order_need_one(labels):
    order = labels.split("|")
    frame = table(periods=order)[::-1]
    with pytest.raises(PanelweaveError, match="time_order"):
        read(frame)
    assert np.array_equal(read(frame, time_order=order).y, VALUES)
    assert np.array_equal(read(frame.astype({"t": pd.CategoricalDtype(order, True)})).y, VALUES)
    with pytest.raises(PanelweaveError, match="is not listed"):
        read(frame, time_order=order[1:])


def test_month_names_alone_follow_the_year():
    assert np.array_equal(read(table(periods=["March", "April", "May", "June"])).y, VALUES)


def test_a_stray_period_is_named_with_its_row():
    frame = table().astype({"t": str})
    frame.loc[5, "t"] = "n/a"
    with pytest.raises(PanelweaveError, match="'n/a' in row 5"):
        read(frame)


@pytest.mark.parametrize("start", ["2020Q1", "Q1 2020", "2020-01-01", datetime.date(2020, 2, 1)])
def test_start_may_be_written_in_another_style(start):
    frame = table(periods=["2019 Q3", "2019 Q4", "2020 Q1", "2020 Q2"])
    assert read(frame, treated="c", start=start).pattern.adoption[2] == 2
