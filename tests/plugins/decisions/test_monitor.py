"""Repeated looks at a running experiment."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panelweave as pw
from panels import ROLES, adopting, long_frame
from panelweave_decisions.boundary import critical_values

CLOSED = {"method": "did", "variance": "clustered"}


def experiment(periods=16, effect=0.0, starts=(10,) * 10, **options):
    treated = adopting(40, 16, list(starts))
    frame = long_frame(
        50 + np.random.default_rng(0).normal(size=(40, 16)) + effect * treated, treated
    )
    return pw.fit(frame[frame.time <= periods], **ROLES, **options)


@pytest.mark.parametrize("tails", [1, 2])
def test_a_normal_mean_stays_inside_the_boundary_as_often_as_promised(tails):
    times = np.array([2, 4, 6, 7])
    upper = critical_values(tuple(times), 0.95, tails)
    correlation = np.sqrt(np.minimum.outer(times, times) / np.maximum.outer(times, times))
    lower = -upper if tails == 2 else np.full(4, -np.inf)
    inside = stats.multivariate_normal(cov=correlation).cdf(upper, lower_limit=lower)
    assert inside == pytest.approx(0.95, abs=0.003)


@pytest.mark.parametrize("starts", [(10,) * 6, (10, 10, 10, 14, 14, 14)])
def test_earlier_rows_do_not_change_as_data_arrive(starts):
    early, late = (experiment(periods, starts=starts).monitor(6) for periods in (13, 16))
    pd.testing.assert_frame_equal(early, late[:3], rtol=1e-9)


def test_each_look_is_the_fit_of_its_day_with_a_wider_interval():
    looks = experiment(effect=2, **CLOSED).monitor(periods=6, every=4)
    assert looks.time.tolist() == [14, 16]
    for look in looks.itertuples():
        row = experiment(look.time, effect=2, **CLOSED).tidy().iloc[0]
        assert look.estimate == pytest.approx(row.estimate)
        assert 1 < (look.upper - look.lower) / (row.upper - row.lower) < 1.5
    assert looks.alarm.all()


def test_a_one_sided_test_never_alarms_in_the_other_direction():
    looks = experiment(effect=-5, alternative="greater", **CLOSED).monitor(6)
    assert (looks.upper == np.inf).all() and not looks.alarm.any()


@pytest.mark.parametrize(
    ("periods", "code", "rows"), [(None, "monitor_length_assumed", 6), (2, "monitor_past_plan", 2)]
)
def test_a_missing_or_exceeded_plan_is_a_warning(periods, code, rows):
    result = experiment(**CLOSED)
    assert len(result.monitor(periods)) == rows
    assert code in [warning.code for warning in result.warnings]


def test_a_config_puts_the_looks_in_the_summary_the_report_and_the_saved_file(tmp_path):
    result = experiment(effect=4, diagnostics=[{"name": "monitor", "periods": 8}], **CLOSED)
    summary = " ".join(result.summary().split())
    assert "Allowing for 8 planned looks, an effect first showed at look 1" in summary
    assert "Each dot uses only" in result.report(tmp_path / "report.html").read_text()
    loaded = pw.load(result.save(tmp_path / "result.json"))
    pd.testing.assert_frame_equal(loaded.plot_data("monitor"), result.monitor(), check_dtype=False)


@pytest.mark.parametrize(
    "options", [{"periods": 0}, {"periods": 10**9}, {"periods": 9, "every": 7}]
)
def test_looks_that_cannot_be_taken_are_refused(options):
    with pytest.raises(pw.PanelweaveError, match=r"periods|every"):
        experiment(**CLOSED).monitor(**options)
