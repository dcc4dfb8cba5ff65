import numpy as np
import pytest

import panelweave as pw
from plugins.focus.worlds import forecast, holey, numbers


def test_scores_are_those_of_separate_fits_on_the_past():
    y, treated = holey(), np.random.default_rng(0).random((40, 60)) < 0.5
    errors = {1: [], 2: []}
    for origin in 57, 58, 59:
        result = numbers(forecast(y[:, :origin], treated[:, :origin], 2)).reshape(40, 2, 2)
        for unit, step in np.ndindex(40, min(2, 60 - origin)):
            arm, actual = int(treated[unit, origin + step]), y[unit, origin + step]
            past = y[unit, :origin][(treated[unit, :origin] == arm) & ~np.isnan(y[unit, :origin])]
            errors[step + 1].append(
                np.array([result[unit, arm, step], past[-1], past.mean()]) - actual
            )
    table = forecast(y, treated, 2).backtest(3)
    assert table.forecast.tolist() == ["focus", "last_seen", "unit_mean"] * 2
    for step, rows in table.groupby("step"):
        np.testing.assert_allclose(rows.mse, np.nanmean(np.square(errors[step]), axis=0))
        np.testing.assert_allclose(rows.mae, np.nanmean(np.abs(errors[step]), axis=0))
        assert (rows.cells == np.isfinite(errors[step]).all(axis=1).sum()).all()


def test_a_period_after_a_gap_is_no_one_step_forecast():
    y = holey()
    table = forecast(pw.Panel.of(y).during(np.r_[0:56, 58:60])).backtest(2)
    assert (table.cells == np.isfinite(y[:, 59]).sum()).all()


def test_origins_with_too_little_history_are_counted():
    y = np.random.default_rng(0).normal(size=(10, 8))
    table = forecast(y, forecaster="last_value", variance="none").backtest(6)
    assert table[["cells", "skipped", "failed"]].iloc[0].tolist() == [40, 20, 2]


def test_the_config_can_ask_for_it():
    result = pw.fit(pw.Panel.of(holey(periods=24)), method="focus", diagnostics=["backtest"])
    assert (result.table("backtest").origins == 6).all()


@pytest.mark.parametrize("origins", [0, -1, 59, 2.5])
def test_impossible_origins_are_refused(origins):
    with pytest.raises(pw.PanelweaveError, match=r"from 1 to 58|origins: .*integer"):
        forecast(holey()).backtest(origins)


def test_a_fit_for_effects_can_be_backtested():
    result = pw.fit(
        pw.demo_data(),
        unit="store",
        time="week",
        outcome="sales",
        treatment="promo",
        variance="none",
    )
    assert result.backtest(2).forecast.tolist() == ["sdid", "last_seen", "unit_mean"]
