"""Totals, percents and levels after a fit in logs, against the true untreated outcomes."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import ROLES, adopting, long_frame, rows, staggered_frame

MPDTA = {"unit": "countyreal", "time": "year", "outcome": "lemp", "adoption": "first.treat"}
QUICK = {"method": "did", "variance": "none"}
TREATED = adopting(60, 60, [40] * 15)


def skewed(seed):
    rng = np.random.default_rng(seed)
    return 100 * np.exp(rng.normal(size=(60, 1)) + 0.5 * rng.normal(size=(60, 60)))


def counts(seed, mean=3.0):
    return np.random.default_rng(seed).poisson(mean, (60, 60)).astype(float)


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize(("outcomes", "transform"), [(skewed, "log"), (counts, "log1p")])
def test_with_no_effect_the_total_is_centred_and_has_the_sign_of_the_percent(outcomes, transform):
    shares = []
    for y in map(outcomes, range(25)):
        options = {"transform": transform, "estimands": ["percent", "total"], **QUICK}
        percent, total = pw.fit(y, treatment=TREATED, **options).tidy().estimate
        assert percent * total > 0
        shares.append(total / y[TREATED].sum())
    assert abs(np.mean(shares)) < 0.025


@pytest.mark.parametrize(
    ("estimand", "method"),
    [
        ({"name": "att", "of": "untreated"}, "sdid"),
        ("arm_mean", "si"),
        ("arm_path", "si"),
        ({"name": "forecast", "check": False}, "did"),
    ],
)
def test_levels_and_forecasts_are_means_and_not_medians(estimand, method):
    options = {"transform": "log", "estimands": estimand, "method": method, "variance": "none"}
    panels = (100 * np.exp(0.6 * np.random.default_rng(s).normal(size=(60, 60))) for s in range(4))
    means = [pw.fit(y, treatment=TREATED, **options).tidy().estimate.mean() for y in panels]
    assert np.mean(means) == pytest.approx(100 * np.exp(0.18), rel=0.05)


@pytest.mark.parametrize("large_lift", [0.5, -0.1])
def test_a_total_counts_each_units_effect_by_its_size_when_that_matters(large_lift):
    untreated = np.outer([1000, 10, 10, *range(20, 29)], np.exp(np.sin(np.arange(10))))
    treated = adopting(12, 10, [7, 7, 7])
    y = untreated * (1 + treated * np.array([large_lift, 0.2, 0.2] + [0] * 9)[:, None])
    result = pw.fit(y, treatment=treated, transform="log", estimands="total", **QUICK)
    assert result.tidy().estimate.item() == pytest.approx((y - untreated).sum())
    assert ("effect_varies_with_size" in codes(result)) == (large_lift < 0)


def test_a_percent_of_small_counts_under_log1p_warns_and_the_way_out_works():
    y = counts(0, np.where(TREATED, 0.45, 0.3))
    result = pw.fit(y, treatment=TREATED, transform="log1p", estimands="percent", **QUICK)
    assert "log1p_small_values" in codes(result)
    means = np.where(TREATED, 0.45, 0.3)
    plain = pw.fit(means, treatment=TREATED, estimands="percent", **QUICK)
    assert plain.tidy().estimate.item() == pytest.approx(50)


@pytest.mark.parametrize("over", ["event", "period"])
@pytest.mark.parametrize("transform", [None, "log", "log1p"])
@pytest.mark.parametrize("of", ["effect", "untreated"])
def test_a_summed_running_total_ends_at_the_total(over, transform, of):
    asked = [
        {"name": "cumulative", "summed": True, "over": over, "of": of},
        {"name": "total", "of": of},
    ]
    options = {"method": "did", "variance": {"name": "placebo", "replications": 5}}
    frame = staggered_frame().assign(size=lambda frame: frame["size"].round())
    result = pw.fit(frame, **ROLES, **options, transform=transform, weight="size", estimands=asked)
    last, total = result.tidy()[["estimate", "lower", "upper"]].to_numpy()[-2:]
    np.testing.assert_allclose(last, total)


def test_a_running_total_says_that_it_is_per_unit():
    result = pw.fit(staggered_frame(), **ROLES, **QUICK, estimands="cumulative")
    assert "Cumulative effect per treated unit" in result.summary()


def test_an_undeclared_log_gets_no_percent_and_a_declared_one_the_true_change(shared):
    frame = pd.read_csv(shared / "data/mpdta.csv")
    options = {"method": "callaway_santanna", "variance": "clustered"}
    result = pw.fit(frame, **MPDTA, **options)
    assert result.overall().estimand.tolist() == ["att"]
    assert 'transform = "logged"' in " ".join(result.summary().split())
    declared = pw.fit(frame, **MPDTA, **options, transform="logged")
    assert "lowered exp(lemp) by 3.9%" in declared.summary()
    taken = pw.fit(frame.assign(lemp=np.exp(frame.lemp)), **MPDTA, **options, transform="log")
    np.testing.assert_allclose(declared.overall().lower, taken.overall().lower)


@pytest.mark.parametrize(
    ("name", "is_log"),
    [(name, True) for name in ("lwage", "lnSales", "lemp", "salesLog", "log(gdp)", "gdp_ln")]
    + [(name, False) for name in ("leads", "logins", "loans", "backlog", "latency", "y")],
)
def test_names_that_suggest_a_log_are_told_from_words(name, is_log):
    frame = staggered_frame().assign(**{name: lambda frame: frame.y / 10})
    result = pw.fit(frame, **{**ROLES, "outcome": name}, **QUICK, estimands="percent")
    assert ("outcome_seems_logged" in codes(result)) == is_log


def test_a_difference_compares_groups_and_a_contrast_weighs_them_by_size():
    treated = adopting(12, 8, [4] * 5)
    y = np.add.outer(np.arange(12.0), np.arange(8) ** 2) + 5 * treated
    frame = long_frame(y, treated, score=np.array([1, 1, 1, 1, -1] + [0] * 7))
    asked = [{"name": name, "column": "score"} for name in ("contrast", "difference")]
    table = pw.fit(frame, **ROLES, **QUICK, estimands=asked).tidy()
    np.testing.assert_allclose(table.estimate, [3, 0], atol=1e-9)


def test_a_difference_has_the_error_of_two_independent_groups():
    frame = staggered_frame(dates=[8] * 40, units=60)
    asked = [{"name": "difference", "column": "side", "reference": -1}]
    row = rows(
        pw.fit(frame, **ROLES, method="did", variance="clustered", estimands=asked), "difference"
    )
    y = frame.y.to_numpy().reshape(60, 14)[:40]
    changes = y[:, 8:].mean(axis=1) - y[:, :8].mean(axis=1)
    assert row.group.item() == 1
    assert row.estimate.item() == pytest.approx(changes[::2].mean() - changes[1::2].mean())
    assert row.se.item() == pytest.approx(np.sqrt((changes[::2].var() + changes[1::2].var()) / 20))


@pytest.mark.parametrize(
    ("estimand", "text"),
    [
        ({"name": "difference", "column": "side", "reference": 7}, "no treated unit has 7"),
        ({"name": "difference", "column": "one"}, "two groups"),
        ({"name": "total", "by_size": True}, "Set `transform`"),
        ({"name": "cumulative", "by_size": True}, "Set `summed`"),
    ],
)
def test_options_that_cannot_apply_are_refused(estimand, text):
    with pytest.raises(pw.PanelweaveError, match=text):
        pw.fit(staggered_frame().assign(one=1), **ROLES, **QUICK, estimands=estimand)
