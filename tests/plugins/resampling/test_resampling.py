import itertools

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import ROLES, adopting, factor_outcomes, long_frame, rows, staggered_frame


def changes(y, start):
    return y[:, start:].mean(axis=1) - y[:, :start].mean(axis=1)


def block_frame(units, treated, periods=12, start=8, seed=0, **columns):
    y = factor_outcomes(np.random.default_rng(seed), units, periods)
    return long_frame(y, adopting(units, periods, [start] * treated), **columns), changes(y, start)


@pytest.mark.parametrize("variance", ["placebo", "bootstrap"])
def test_the_seed_alone_decides_the_numbers(variance):
    def fit(seed, jobs):
        spec = {"name": variance, "replications": 12}
        options = {"variance": spec, "estimands": ["att", "event"], "seed": seed, "jobs": jobs}
        return pw.fit(staggered_frame(), **ROLES, **options).tidy()

    pd.testing.assert_frame_equal(fit(1, 1), fit(1, 2), check_exact=True)
    assert fit(1, 1).se[0] != fit(2, 1).se[0]


@pytest.mark.parametrize("variance", ["placebo", "bootstrap"])
@pytest.mark.parametrize("method", ["sdid", "sc", "sc_reg", "did", {"unit_weights": "pcr"}])
@pytest.mark.parametrize(
    ("units", "extras"), [(16, {}), (120, {"weight": "size", "cluster": "pair"})]
)
def test_batched_refits_equal_refits_one_by_one(monkeypatch, variance, method, units, extras):
    frame, batches = staggered_frame(units=units, dates=(8, 10, 10, 10, 10, 10)), []
    asked = ["att", "event", "trend", "cohort", {"name": "contrast", "column": "side"}]
    options = {"method": method, "variance": {"name": variance, "replications": 15}, **extras}
    together = pw.Fit.repeat_together
    monkeypatch.setattr(
        pw.Fit, "repeat_together", lambda *a: batches.append(together(*a)) or batches[-1]
    )
    batched = pw.fit(frame, **ROLES, **options, estimands=asked).tidy()
    assert batches and None not in batches
    monkeypatch.setattr(pw.Fit, "repeat_together", lambda *a: None)
    single = pw.fit(frame, **ROLES, **options, estimands=asked).tidy()
    np.testing.assert_allclose(batched.se, single.se, rtol=1e-6, atol=1e-9)


def test_a_subclass_that_changes_a_learner_does_not_inherit_its_batches():
    class Even(type(pw.WeightLearner.build("simplex"))):
        def learn(self, problem):
            return pw.WeightLearner.build("uniform")(problem)

    options = {
        "data": staggered_frame(),
        **ROLES,
        "variance": {"name": "placebo", "replications": 9},
    }
    errors = [pw.fit(**options, method={"unit_weights": part}).se for part in (Even(), "uniform")]
    assert errors[0] == pytest.approx(errors[1])


def test_few_placebo_assignments_are_enumerated():
    frame, change = block_frame(8, 2)
    pool = change[2:]
    casts = [np.isin(range(6), pair) for pair in itertools.combinations(range(6), 2)]
    expected = np.std([pool[cast].mean() - pool[~cast].mean() for cast in casts])
    for seed, replications in ((0, 200), (1, 15)):
        variance = {"name": "placebo", "replications": replications}
        result = pw.fit(frame, **ROLES, method="did", variance=variance, seed=seed)
        assert result.se == pytest.approx(expected)


def test_the_bootstrap_of_a_difference_in_means_nears_its_closed_form():
    frame, change = block_frame(120, 50)
    variance = {"name": "bootstrap", "replications": 1000}
    expected = np.sqrt(change[:50].var() / 50 + change[50:].var() / 70)
    assert pw.fit(frame, **ROLES, method="did", variance=variance).se == pytest.approx(
        expected, rel=0.07
    )


@pytest.mark.parametrize("variance", ["jackknife", "placebo", "bootstrap"])
def test_copies_of_a_unit_in_one_cluster_add_no_information(variance):
    frame, _ = block_frame(14, 4)
    copies = pd.concat(frame.assign(home=frame.unit, unit=frame.unit + tag) for tag in "abc")
    options = {**ROLES, "method": "did", "variance": variance}
    assert pw.fit(copies, cluster="home", **options).se == pytest.approx(
        pw.fit(frame, **options).se
    )


@pytest.mark.parametrize("cluster", [None, "band"])
def test_the_closed_form_jackknife_equals_refits_when_weights_are_uniform(cluster):
    frame = staggered_frame().assign(band=lambda f: f.unit.str[1:].astype(int) % 5)
    method, asked = {"name": "did", "reducer": "not_yet_treated"}, ["att", "event", "trend"]
    options = {**ROLES, "weight": "size", "method": method, "estimands": asked}
    key = frame[cluster or "unit"]
    refits = [
        pw.fit(frame[key != each], **options, variance="none").tidy().estimate
        for each in key.unique()
    ]
    found = pw.fit(frame, **options, cluster=cluster, variance="jackknife").tidy().se
    np.testing.assert_allclose(found, np.std(refits, axis=0) * np.sqrt(len(refits) - 1))


def test_the_refitted_jackknife_learns_the_weights_again_at_the_same_ridge():
    frame = staggered_frame(dates=(9, 9, 9))
    result = pw.fit(frame, **ROLES, variance={"name": "jackknife", "refit": True})
    zeta, refits = result.table("solver").zeta[0], []
    for unit in frame.unit.unique():
        options = {"data": frame[frame.unit != unit], **ROLES, "variance": "none"}
        noise = pw.fit(**options, method={"penalty": 1}).table("solver").zeta[0]
        refits.append(pw.fit(**options, method={"penalty": zeta / noise}).att)
    assert result.se == pytest.approx(np.std(refits) * np.sqrt(len(refits) - 1))


@pytest.mark.parametrize(
    ("units", "treated", "variance", "text"),
    [
        (9, 1, "jackknife", "at least two treated units.*Use conformal or placebo"),
        (9, 1, "bootstrap", "at least two treated units"),
        (6, 3, "placebo", "more control units than treated ones, and there are 3 for 3"),
        (9, 1, "conformal", "no p-value can fall below 1/12"),
    ],
)
def test_a_variance_that_cannot_be_valid_is_refused_by_name(units, treated, variance, text):
    with pytest.raises(pw.PanelweaveError, match=text):
        pw.fit(block_frame(units, treated)[0], **ROLES, variance=variance)


@pytest.mark.parametrize(
    ("units", "treated", "periods", "chosen"),
    [
        (20, 1, 12, "scaled_placebo"),
        (60, 25, 12, "scaled_placebo"),
        (9, 5, 12, "bootstrap"),
        (4, 1, 40, "scaled_placebo"),
    ],
)
def test_auto_picks_a_valid_variance_and_says_which(units, treated, periods, chosen):
    result = pw.fit(block_frame(units, treated, periods, periods - 4)[0], **ROLES, method="did")
    assert result.config["variance"]["name"] == chosen and chosen in result.summary()


def test_auto_explains_itself_when_nothing_is_valid():
    frame, change = block_frame(2, 1)
    result = pw.fit(frame, **ROLES, method="did")
    assert result.att == pytest.approx(change[0] - change[1]) and np.isnan(result.se)
    assert any("No interval" in w and "placebo: it needs more" in w for w in result.warnings)


def test_the_bootstrap_gives_no_interval_for_a_cohort_of_one():
    variance = {"name": "bootstrap", "replications": 30}
    result = pw.fit(
        staggered_frame(dates=(8, 10, 10, 10)), **ROLES, variance=variance, estimands="cohort"
    )
    assert rows(result, "cohort").se.isna().tolist() == [True, False]
    assert any("single treated unit" in warning for warning in result.warnings)


@pytest.mark.parametrize(("treated", "early", "end"), [(1, 0, 60), (3, 0, 60), (2, 2, 58)])
def test_conformal_inverts_the_moving_block_test(treated, early, end):
    y, shares = np.random.default_rng(0).normal(size=(6, 60)), np.arange(1.0, 7)
    y[:treated, 55 - early :] += 2
    d = adopting(6, 60, [55] * treated) & (np.arange(60) < end)
    options = {"method": "did", "variance": "conformal", "weight": "size", "anticipation": early}
    result = pw.fit(long_frame(y, d, size=shares), **ROLES, **options)
    gaps = np.average(y[:treated], 0, shares[:treated]) - y[treated:].mean(axis=0)

    def p_value(effect):
        gap = np.append(gaps[: 55 - early], gaps[55:end] - effect)
        runs = np.array([np.roll(gap, shift)[55 - end :].mean() for shift in range(len(gap))])
        return np.mean(abs(runs - gap.mean()) >= abs(runs[0] - gap.mean()))

    row = result.tidy().iloc[0]
    assert row.p_value == pytest.approx(p_value(0))
    assert min(p_value(row.lower + 1e-4), p_value(row.upper - 1e-4)) > 0.05
    assert max(p_value(row.lower - 1e-4), p_value(row.upper + 1e-4)) <= 0.05


def test_conformal_tests_each_unit_without_the_other_treated():
    y = np.random.default_rng(0).normal(size=(6, 30))
    frame = long_frame(y, adopting(6, 30, [27, 27]))
    options = {**ROLES, "method": "did", "variance": "conformal"}
    both = pw.fit(frame, **options, estimands="unit").tidy()
    alone = pw.fit(frame[frame.unit != "u000"], **options).tidy()
    np.testing.assert_allclose(both[["lower", "upper"]][1:], alone[["lower", "upper"]])
    with pytest.raises(pw.PanelweaveError, match="treated together"):
        pw.fit(long_frame(y, adopting(6, 30, [26, 27])), **options)
