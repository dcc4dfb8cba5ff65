"""The FOCUS paper's claims. `pytest -m simulation -s` prints the figures of docs/focus.md."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panelweave.pipeline.analysis import analyse, infer
from papers.real_forecasts import PANELS
from plugins.focus.worlds import ONE, TWO, at_random, daily, staggered, world

NONE = {"name": "none"}
PAPER = {"center": False, "subspace": "pairwise_pca", "forecaster": {"order": 1}}
AIC = {"name": "var", "order": "aic"}
AFTER = {
    "prop99": 5,
    "cps": 6,
    "penn": 6,
    "store_sales": 8,
    "state_jobless": 4,
    "county_jobs": 3,
    "tract_crime": 3,
}
SERIAL = {**ONE, "noise": 0.3, "echo": 0.6}
PERIODIC = {**ONE, "moves": [0.8, -0.5, 0.4]}


def error(process, periods, runs, **options):
    design = pw.Design.build({"name": "focus_dgp", "process": process, "periods": periods})
    forecaster = "var" if process == 1 else "spline_trend"
    method = pw.Method.build(
        {"name": "focus", "center": False, "forecaster": forecaster, **options}
    )
    squares = []
    for run in range(runs):
        draw = design.draw(np.random.default_rng([process, periods, run]))
        none = pw.VarianceEstimator.build(NONE)
        found = analyse(draw.panel, method, [draw.estimand], none, diagnose=False)
        errors = found.targets[0].estimates - draw.truth
        squares.append(np.mean(errors[np.isfinite(draw.truth)] ** 2))
    return np.mean(squares)


@pytest.mark.parametrize("process", [1, 2, 3])
def test_a_long_panel_more_than_halves_the_error_of_a_short_one(process):
    assert error(process, 256, 20) < 0.5 * error(process, 32, 20)


@pytest.mark.simulation
@pytest.mark.parametrize("process", [1, 2, 3])
def test_the_error_falls_with_every_doubling_of_the_periods(process):
    errors = [error(process, periods, 200) for periods in (32, 64, 128, 256)]
    print(f"\nprocess {process}:", np.round(errors, 5))
    assert (np.diff(errors) < 0).all()


@pytest.mark.simulation
def test_refining_removes_at_least_three_tenths_of_the_error():
    refined, pairwise = (error(1, 256, 500, subspace=s) for s in ("refined_pca", "pairwise_pca"))
    turned = error(1, 256, 500, subspace={"name": "pairwise_pca", "transpose": True})
    by_aic = error(1, 256, 500, forecaster=AIC)
    print("\nrefined, pairwise, transposed, aic:", np.round([refined, pairwise, turned, by_aic], 6))
    assert refined <= 0.7 * pairwise


def margins(frame, origins, **roles):
    """The method's squared error over that of the last seen value, and of the unit mean."""
    estimand = {"name": "forecast", "check": False}
    own, *naive = pw.fit(frame, method="focus", estimands=estimand, **roles).backtest(origins).mse
    return own / np.array(naive)


def store_margins(shared, seed):
    frame = pd.read_csv(shared / "data/store_sales.csv")
    frame = frame.assign(sales=np.log(frame.sales))
    frame = frame[at_random(np.random.default_rng(seed), len(frame))]
    return margins(frame, 30, unit="store", time="week", outcome="sales")


def daily_margins(seed):
    return margins(daily(seed), 14, unit="unit", time="time", outcome="y")


def test_the_defaults_beat_both_naive_forecasts_on_store_sales(shared):
    assert store_margins(shared, 0).max() < 1


def test_the_defaults_beat_both_naive_forecasts_on_a_weekly_cycle():
    assert daily_margins(0).max() < 0.5


def lasting_noise(noise, seen, echo):
    """(N, 3): the expected noise to come, given each unit's last observed one."""
    waits = seen[:, ::-1].argmax(axis=1)
    return noise[np.arange(len(seen)), -1 - waits, None] * echo ** (waits[:, None] + [1, 2, 3])


def coverage(size, dynamics, pattern, options, variance, runs):
    """(2, 3): the share of conditional means, then of outcomes, covered at horizons 1 to 3."""
    method = pw.Method.build({"name": "focus", **options})
    estimand = pw.Estimand.build({"name": "forecast", "horizon": 3})
    of_mean, of_outcome = (
        pw.VarianceEstimator.build({**variance, "interval": each}) for each in ("mean", "outcome")
    )
    hits = []
    for run in range(runs):
        rng = np.random.default_rng([7, run])
        truth = world(rng, *size, **dynamics, level=3.0 * method.center)
        seen = pattern(rng, size)
        panel, means = pw.Panel.of(np.where(seen, truth.y, np.nan)), truth.means
        if method.center:
            means = means + lasting_noise(truth.noise, seen, dynamics.get("echo", 0.0))
        first = analyse(panel, method, [estimand], of_mean, seed=run, diagnose=False)
        second = infer(first.fit, first.targets, of_outcome)
        pairs = (first.inferences[0], means), (second.inferences[0], truth.outcomes)
        hits.append([(found.lower <= x.ravel()) & (x.ravel() <= found.upper) for found, x in pairs])
    return np.reshape(hits, (runs, 2, -1, 3)).mean(axis=(0, 2))


PLUGIN = {
    "one factor, random": ((64, 128), ONE, at_random, {}),
    "two factors, random": ((200, 200), TWO, at_random, {}),
    "two factors, staggered": ((100, 150), TWO, staggered, {}),
    "two factors, random, aic": ((100, 150), TWO, at_random, {"forecaster": AIC}),
    "one factor, random, paper": ((64, 256), ONE, at_random, PAPER),
    "two factors, random, paper": ((200, 200), TWO, at_random, PAPER),
    "two factors, staggered, paper": ((100, 150), TWO, staggered, PAPER),
    "two factors, staggered, pairwise": ((100, 150), TWO, staggered, {"subspace": "pairwise_pca"}),
    "two factors, random, transposed": ((25, 150), TWO, at_random, {"subspace": "pairwise_pca"}),
    "periodic": ((64, 180), PERIODIC, at_random, {"forecaster": "periodic_var", "cycle": 3}),
    "serial noise": ((64, 128), SERIAL, at_random, {}),
}
TRENDING = {**ONE, "trend": 2.0}
RESAMPLED = {
    "defaults": ((40, 100), TWO, staggered, {}),
    "spline_trend": ((40, 100), TRENDING, at_random, {"forecaster": "spline_trend"}),
    "last_value": ((40, 100), ONE, at_random, {"forecaster": "last_value"}),
    "soft_impute": ((40, 100), ONE, at_random, {"subspace": "soft_impute"}),
}


@pytest.mark.simulation
@pytest.mark.parametrize("case", PLUGIN)
def test_plugin_intervals_cover(case):
    covered = coverage(*PLUGIN[case], {"name": "focus_plugin"}, 600 if "paper" in case else 300)
    print(f"\n{case}:", *(100 * covered).round(1))
    assert 0.92 <= covered.min() <= covered.max() <= 0.97


@pytest.mark.simulation
@pytest.mark.parametrize("case", RESAMPLED)
def test_bootstrap_intervals_cover(case):
    runs = 120 if case == "soft_impute" else 300
    covered = coverage(*RESAMPLED[case], {"name": "focus_bootstrap", "replications": 10}, runs)
    print(f"\n{case}:", *(100 * covered).round(1))
    assert 0.92 <= covered.min() <= covered.max() <= 0.97


@pytest.mark.simulation
def test_serial_noise_needs_its_own_terms_in_the_papers_interval():
    """The paper's target is the factors' part alone."""
    design = (200, 128), {**SERIAL, "noise": 0.5}, at_random
    options = {"center": False, "subspace": {"rank": 1}, "forecaster": {"order": 1}}
    covered = {
        noise: coverage(*design, options, {"name": "focus_plugin", "noise": noise}, 150)[0]
        for noise in ("independent", "ar1", "newey_west")
    }
    print("\n", {noise: (100 * shares).round(1) for noise, shares in covered.items()})
    assert covered["independent"][0] < 0.92 < covered["newey_west"].min()
    assert 0.92 <= covered["ar1"].min() <= covered["ar1"].max() <= 0.97


@pytest.mark.simulation
@pytest.mark.parametrize("outcome", ["l_motor", "l_robbery"])
def test_made_up_laws_in_castles_untreated_states_are_rarely_significant(shared, outcome):
    frame = pd.read_csv(shared / "data/castle.csv")
    frame = frame[frame.groupby("state").law.transform("max") == 0]
    y = frame.pivot(index="state", columns="year", values=outcome).to_numpy()
    method, att = pw.Method.build("focus"), [pw.Estimand.build("att")]
    variance, found = pw.VarianceEstimator.build({"name": "auto", "replications": 39}), []
    for seed in range(30):
        picks = np.random.default_rng(seed).permutation(len(y)) < 10
        panel = pw.Panel.of(y, np.outer(picks, np.arange(11) >= 7))
        found.append(analyse(panel, method, att, variance, seed=seed).inferences[0].p_value[0])
    print(f"\n{outcome}: {(np.array(found) <= 0.05).sum()} of 30")
    assert np.mean(np.array(found) <= 0.05) <= 0.1


@pytest.mark.simulation
def test_effects_in_placebo_trials_on_real_panels_are_rarely_significant(shared):
    method, variance = pw.Method.build("focus"), {"name": "auto", "replications": 19}
    rejected = {}
    for name, after in AFTER.items():
        file, unit, time, outcome, before = PANELS[name]
        data = {"path": str(shared / "data" / file), "unit": unit, "time": time, "outcome": outcome}
        data |= {"treatment": "treated"} if name == "prop99" else {}
        rejected[name] = 0
        for seed in range(30):
            trial = {"before": before, "after": after, "treated_units": (1, 5)[seed % 2]}
            pick = ("random", "large", "noisy")[seed % 3]
            design = pw.Design.build({"name": "real_placebo", "data": data, "pick": pick, **trial})
            draw = design.draw(np.random.default_rng(seed))
            about = draw.panel, method, [draw.estimand], pw.VarianceEstimator.build(variance)
            found = analyse(*about, seed=seed, diagnose=False).inferences[0]
            rejected[name] += not found.lower[0] <= 0 <= found.upper[0]
    print("\nof 30 each:", rejected)
    assert sum(rejected.values()) <= 0.1 * 30 * len(AFTER)
