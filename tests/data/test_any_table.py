"""Any table gives a Panel or a refusal, never another exception."""

import contextlib
import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from data.small_tables import read, saved, table
from panelweave.cli.check import preview_text
from panelweave.core.errors import PanelweaveError
from panelweave.data.spec import DataConfig

QUICK = settings(derandomize=True, max_examples=120, deadline=None)
WORDS = st.sampled_from(
    [
        *("", " ", "NA", "Total", "a", "A", "u", "yes", "1,5", "1.234", "$3", "-", "inf", "#", '"'),
        *("2002", "01/02/2020", "31/02/2020", "2020-01-05T10:00+02", "Q1 2020", "Jan", "w1", "\n"),
    ]
)
CELLS = st.one_of(
    WORDS,
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=5),
    st.dates(),
    st.datetimes(timezones=st.none() | st.just(datetime.UTC)),
    st.decimals(allow_nan=False),
    st.just([1]),
)
PERIODS = st.one_of(
    *(
        st.lists(labels, min_size=4, max_size=4)
        for labels in (
            st.integers(),
            st.integers(19_000, 20_300_000),
            st.floats(),
            st.floats(1990, 2000).map(lambda year: round(year, 2)),
            st.dates(),
            st.datetimes(),
            st.timedeltas(),
            st.from_regex(r"\A[0-9]{4}-?[QWM][0-9]{1,2}\Z"),
            st.from_regex(r"\A[0-9]{1,2}/[0-9]{1,2}/[0-9]{2}\Z"),
            st.from_regex(r"\A(Jan|May) [0-9]{2,4}\Z"),
            st.from_regex(r"\A[0-9]{4}[-/.][0-9]{1,4}\Z"),
        )
    )
)
OPTIONS = st.builds(
    lambda one, other: one | other,
    st.sampled_from([{}, {"treatment": "d"}, {"adoption": "d"}, {"treated": "c", "start": "2003"}]),
    st.sampled_from(
        [
            *({}, {}, {"aggregate": "sum"}, {"weight": "d"}, {"cluster": "d"}, {"covariates": "d"}),
            *(
                {"control": 0},
                {"simultaneous": True},
                {"unit": None, "time": None, "outcome": None},
            ),
            *({"layout": name, "outcome": "z"} for name in ("periods_across", "periods_down")),
        ]
    ),
)


@st.composite
def frames(draw):
    frame = table().astype(object)
    if draw(st.booleans()):
        frame["t"] = pd.Series(draw(PERIODS) * 3, dtype=object)
    if draw(st.integers(0, 3)) == 0:
        frame = table().pivot(index="u", columns="t", values="y").reset_index().astype(object)
    for row, column, cell in draw(
        st.lists(st.tuples(*[st.integers(0, 11)] * 2, CELLS), max_size=4)
    ):
        frame.iat[row % len(frame), column % frame.shape[1]] = cell
    return frame[: draw(st.sampled_from([None, None, None, 1, 2]))]


def check_reading(source, options):
    try:
        panel = read(source, **options)
    except PanelweaveError as error:
        assert str(error)
        return
    calendar = panel.labels.calendar
    assert panel.y.shape == panel.pattern.arms.shape[1:] == (len(panel.units), len(calendar.labels))
    assert (np.diff(calendar.steps) > 0).all()
    assert panel.pattern.arms.min() >= 0
    assert not np.isinf(panel.outcomes).any()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


@QUICK
@given(frames(), OPTIONS, st.booleans())
def test_any_frame_is_read_or_refused(frame, options, infer):
    with contextlib.suppress(OverflowError):
        frame = frame.infer_objects() if infer else frame
    check_reading(frame, options)


@QUICK
@given(
    frames(), OPTIONS, st.sampled_from(",;\t"), st.integers(0, 200), WORDS | st.binary(max_size=3)
)
def test_any_text_is_read_or_refused(folder, frame, options, separator, place, noise):
    raw = frame.to_csv(index=False, sep=separator).encode()
    noise = noise.encode() if isinstance(noise, str) else noise
    check_reading(saved(folder, raw[:place] + noise + raw[place:]), options)


@QUICK
@given(st.binary(max_size=40) | st.text('uty12,;"\n\r #', max_size=40), OPTIONS)
def test_any_bytes_are_read_or_refused(folder, content, options):
    check_reading(path := saved(folder, content), options)
    with contextlib.suppress(PanelweaveError):
        assert preview_text(DataConfig(path=path)).startswith("Read")


@settings(QUICK, max_examples=30)
@given(st.permutations(range(12)), st.sampled_from(["abc", [30, 4, 100], [10**12, 5, -3]]))
def test_row_order_never_matters(order, units):
    one, other = (read(rows, treatment="d") for rows in (table(units), table(units).iloc[order]))
    assert other.units.tolist() == sorted(units)
    assert np.array_equal(one.y, other.y)
    assert np.array_equal(one.pattern.arms, other.pattern.arms)
