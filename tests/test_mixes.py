"""Every method with every part in each of its slots: reducers, variances and forecasts.

The estimates themselves are held to the battery in `testing/test_known_answers.py`.
"""

import functools

import numpy as np
import pytest

import mixes
import panelweave as pw
from panelweave.parts.registry import registry
from panelweave.pipeline.analysis import analyse, infer
from panelweave.pipeline.screening import screen

UNITS, PERIODS, EFFECT = 30, 24, 5.0
STAGGERED, ALONE = (19, 19, 19, 21, 21, 21), (20,)
NONE, AUTO = map(pw.VarianceEstimator.build, ("none", "auto"))
ATT = pw.Estimand.build("att")
LATER_DONORS = {"never_treated": False, "by_arm": False, "not_yet_treated": True, "anchored": True}
# Treated cells are holes to these methods, and the panels have no season.
REFUSED = {
    ("focus", "svd"): "needs complete data",
    ("mc_nnm", "svd"): "needs complete data",
    ("focus", "periodic_var"): "needs a cycle",
}
# How many times the real error a standard error may be. With its weights held fixed the jackknife
# is on the safe side, and a conformal interval may be unbounded.
WIDEST = {"jackknife": 7, "conformal": np.inf}
# A resample may lose their few donors, or leave an unpenalised regression too few distinct ones.
FRAGILE = {"fixed", "ridge"}
MUST_RUN = [
    *(("sdid", "unit_weights", name) for name in ("pcr", "subset_pcr", "ridge", "l1_ball")),
    ("sdid", "time_weights", "pcr"),
    ("sdid", "reducer", "anchored"),
    ("si", "weights", "simplex"),
    ("si", "weights.subspace", "refined_pca"),
    ("bilinear", "reducer", "never_treated"),
    ("bilinear", "subspace", "pairwise_pca"),
    ("focus", "subspace", "soft_impute"),
]


@functools.cache
def world(dates, noise, seed=0, periods=PERIODS):
    """Units alike in law, on two slow factors: the panel, and the signal one step past its end."""
    rng, time = np.random.default_rng(seed), np.arange(periods + 1)
    signal = 10 + rng.uniform(-1, 1, (UNITS, 2)) @ np.array([np.sin(time / 4), np.cos(time / 4)])
    treated = time[:-1] >= np.append(dates, [periods] * (UNITS - len(dates)))[:, None]
    y = signal[:, :-1] + noise * rng.normal(size=treated.shape) + EFFECT * treated
    return pw.Panel.of(y, treated), signal[:, -1]


def cases(trait, keep):
    """Presets run as they are. The slots of forecasters and of `mc_nnm` wait for the long run."""
    for method, address, part in mixes.mixes():
        wanted = keep(method, address, part) and not (address and mixes.is_preset(method))
        wanted = wanted and not mixes.on_wrong_side(address, part)
        if wanted and (method, part) not in REFUSED and trait in pw.Method.build(method).traits():
            slow = (address and method == "mc_nnm") or "forecaster." in address
            slow = slow or mixes.searches(method, part)
            yield pytest.param(method, address, part, marks=[pytest.mark.simulation] * bool(slow))


def variances(method, panel, estimand, replications):
    """Those that accept the mix. The others must be refused by name, before any fitting."""
    for name, kind in registry.of("variance").items():
        counts = {"replications", "origins"} & kind.model_fields.keys()
        variance = kind(**dict.fromkeys(counts, replications))
        if variance.refusal(method, panel, estimand) is not None:
            with pytest.raises(pw.PanelweaveError, match=f"{name!r} is not valid"):
                screen(panel, method, [estimand], variance)
        elif name not in ("none", "auto"):
            yield variance


def test_the_mixes_that_the_manual_names_are_in_the_matrix():
    assert set(MUST_RUN) <= {mix for mix in mixes.mixes() if mix[::2] not in REFUSED}


@pytest.mark.parametrize(("name", "part"), REFUSED)
def test_a_mix_that_cannot_work_is_refused_before_computing(name, part):
    address = "subspace" if part == "svd" else "forecaster"
    estimands = [pw.Estimand.build(key) for key in pw.Method.build(name).default_estimands()]
    with pytest.raises(pw.PanelweaveError, match=REFUSED[name, part]):
        screen(world(STAGGERED, 0.1)[0], mixes.build(name, address, part), estimands, NONE)


@pytest.mark.parametrize(
    ("name", "address", "part"),
    [mix for mix in mixes.mixes() if mixes.on_wrong_side(*mix[1:]) and not mixes.is_preset(mix[0])],
)
def test_a_learner_for_units_is_refused_for_periods_and_the_reverse(name, address, part):
    with pytest.raises(pw.PanelweaveError, match="cannot weigh"):
        pw.fit(world(STAGGERED, 0.1)[0], method=mixes.build(name, address, part), variance="none")


@pytest.mark.parametrize("reducer", LATER_DONORS)
def test_each_reducer_gives_its_own_difference_in_differences(reducer):
    panel = world(STAGGERED, 0.3)[0]
    y, dates, effects = panel.y, panel.pattern.adoption, []
    for unit, period in np.argwhere(~panel.pattern.untreated()):
        gap = y[unit] - y[dates > period if LATER_DONORS[reducer] else dates == PERIODS].mean(
            axis=0
        )
        effects.append(gap[period] - gap[: dates[unit]].mean())
    result = pw.fit(panel, method={"name": "did", "reducer": reducer}, variance="none")
    assert result.att == pytest.approx(np.mean(effects), abs=1e-10)


@pytest.mark.parametrize("reducer", LATER_DONORS)
@pytest.mark.parametrize("name", ["sdid", "si", "bilinear"])
def test_later_adopters_are_donors_only_where_the_reducer_says(name, reducer):
    panel = world(STAGGERED, 0.3)[0]
    moved = panel.outcomes.copy()
    moved[0, 3:6, 19:21] += 1
    options = {"method": {"name": name, "reducer": reducer}, "variance": "none"}
    one, other = (
        pw.fit(data, **options, estimands="cohort").tidy().estimate[0]
        for data in (panel, panel.with_outcomes(moved))
    )
    assert (abs(one - other) > 1e-6) == LATER_DONORS[reducer]


@pytest.mark.parametrize(
    ("name", "address", "part"),
    list(cases("effects", lambda _, address, part: "forecaster" not in address and part != "zero")),
)
def test_every_variance_gives_the_size_of_a_mixs_real_errors(name, address, part):
    """Against the errors on ten fresh panels, which shows a wrong scale but not a few percent."""
    method, seen = mixes.build(name, address, part), set()
    for dates in (STAGGERED, ALONE):
        panels = [mixes.with_roles(method, world(dates, 0.3, seed)[0]) for seed in range(10)]
        fresh = [new for new in variances(method, panels[0], ATT, 12) if new.name not in seen]
        if not fresh:
            continue
        fits = [analyse(panel, method, [ATT], NONE, diagnose=False) for panel in panels]
        errors = np.array([fit.targets[0].estimates[0] for fit in fits]) - EFFECT
        for variance in fresh:
            seen.add(variance.name)
            if (address, part, variance.name) == ("unit_weights", "last", "jackknife"):
                continue  # It has one donor, which cannot be left out.
            inference = infer(fits[0].fit, fits[0].targets, variance).inferences[0]
            most = np.inf if part in FRAGILE else WIDEST.get(variance.name, 4)
            assert 1 / 3 <= inference.se[0] / np.sqrt(np.mean(errors**2)) <= most, variance.name
    assert {"placebo", "bootstrap"} <= seen
    assert AUTO.delegate(fits[0].fit, fits[0].targets[0]).name not in ("auto", "none")


@pytest.mark.parametrize(
    ("name", "address", "part"),
    list(cases("forecasts", lambda name, address, _: name in ("focus", "mssa") or not address)),
)
def test_forecasts_find_the_signal_and_their_intervals_hold_it(name, address, part):
    method, estimand = mixes.build(name, address, part), pw.Estimand.build("forecast")
    panel, future = world((44, 44, 46), 0.02, periods=48)
    panel = mixes.with_roles(method, panel)
    analysis = analyse(panel, method, [estimand], NONE, diagnose=False)
    # Each unit has a row for each arm, and the first is the one under control.
    errors = (analysis.targets[0].estimates[::2] - future)[3:]
    assert np.sqrt(np.mean(errors**2)) < (0.2 if part == "last_value" else 0.1)
    for variance in variances(method, panel, estimand, 8):
        se = infer(analysis.fit, analysis.targets, variance).inferences[0].se[::2][3:]
        assert 1 / 2 < np.sqrt(np.mean(se**2) / np.mean(errors**2)) < 5, variance.name
