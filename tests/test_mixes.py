"""Every method, with every part in each of its slots, under every variance."""

import functools

import numpy as np
import pytest

import panelweave as pw
from panelweave.core.registry import registry
from panelweave.fitting.analysis import analyse, infer
from panelweave.fitting.screening import screen

UNITS, PERIODS, START, EFFECT = 24, 48, 44, 5.0
DONORS = {"weights": {"8": 0.5, "9": 0.5}}
FIXED = {
    "unit_weights": DONORS,
    "weights": DONORS,
    "time_weights": {"weights": {"42": 0.5, "43": 0.5}},
}
# The easy panel has treated cells, which are holes to these methods, and no season.
REFUSED = {
    ("focus", "svd"): "needs complete data",
    ("mc_nnm", "svd"): "needs complete data",
    ("focus", "periodic_var"): "needs a cycle",
}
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
def easy_panel(treated):
    """Two slow factors and little noise; the treated units lie well inside the donors' hull."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(UNITS, 2))
    loadings[:4] *= 0.2
    time = np.arange(PERIODS + 1)
    signal = 10 + loadings @ np.array([np.sin(time / 6), np.cos(time / 6)])
    d = (np.arange(UNITS) < treated)[:, None] & (time[:-1] >= START)
    y = signal[:, :-1] + 0.02 * rng.normal(size=d.shape)
    return pw.Panel.of(y + EFFECT * d, d), signal[:, -1]


def slots(owner, prefix=""):
    for key, interface in owner.slots().items():
        if (part := getattr(owner, key)) is not None:
            yield prefix + key, interface.kind
            yield from slots(part, f"{prefix}{key}.")


def mixes():
    for method in registry.of("method"):
        yield method, "", ""
        for address, kind in slots(pw.Method.build(method)):
            yield from ((method, address, part) for part in registry.of(kind))


def build(method, address, part):
    table = {"name": part, **(FIXED[address] if part == "fixed" else {})}
    for key in reversed(address.split(".")):
        table = {key: table}
    return pw.Method.build({"name": method, **(table if address else {})})


def preset_weights(learner, count, fixed):
    return {"uniform": np.full(count, 1 / count), "zero": np.zeros(count), "fixed": fixed}[
        learner.name
    ]


def expected_effect(method, panel, treated):
    """The closed form, and no slack, for weights that ignore the data. Otherwise the truth."""
    unit = getattr(method, "unit_weights", None) or getattr(method, "weights", None)
    if unit is None or "preset" not in unit.traits():
        return EFFECT, 0.15
    omega = preset_weights(unit, UNITS - treated, np.isin(range(treated, UNITS), [8, 9]) / 2)
    gap = panel.y[:treated].mean(axis=0) - omega @ panel.y[treated:]
    time = getattr(method, "time_weights", pw.WeightLearner.build("zero"))
    if "preset" not in time.traits():
        return EFFECT, 0.3
    lam = preset_weights(time, START, np.isin(range(START), [42, 43]) / 2)
    return gap[START:].mean() - lam @ gap[:START], 1e-9


def variances():
    for name, part in registry.of("variance").items():
        few = {"replications", "origins"} & part.model_fields.keys() if name != "auto" else ()
        yield part(**dict.fromkeys(few, 4))


def test_the_mixes_that_the_manual_names_are_in_the_matrix():
    assert set(MUST_RUN) <= {mix for mix in mixes() if mix[::2] not in REFUSED}


@pytest.mark.parametrize(("name", "address", "part"), list(mixes()))
def test_a_mix_recovers_the_truth_or_is_refused_before_computing(name, address, part):
    none = pw.VarianceEstimator.build("none")

    def prepare():
        method = build(name, address, part)
        kinds = [
            e for e, t in (("att", "effects"), ("forecast", "forecasts")) if t in method.traits()
        ]
        estimands = [pw.Estimand.build(kind) for kind in kinds]
        screen(easy_panel(3)[0], method, estimands, none)
        return method, estimands

    if (name, part) in REFUSED:
        with pytest.raises(pw.PanelweaveError, match=REFUSED[name, part]):
            prepare()
        return
    method, estimands = prepare()
    fits = {}
    for treated in (3, 1):
        panel, future = easy_panel(treated)
        fits[treated] = found = analyse(panel, method, estimands, none)
        for target in found.targets:
            if target.estimand.name == "att":
                expected, slack = expected_effect(method, panel, treated)
                assert target.estimates[0] == pytest.approx(expected, abs=slack)
            else:
                errors = target.estimates[::2][treated:] - future[treated:]
                assert np.sqrt(np.mean(errors**2)) < 0.25
    for variance in variances():
        found = fits[1 if variance.name == "conformal" else 3]
        for target in found.targets:
            if variance.refusal(method, found.fit.panel, target.estimand) is not None:
                with pytest.raises(pw.PanelweaveError, match=f"{variance.name!r} is not valid"):
                    screen(found.fit.panel, method, [target.estimand], variance)
            elif variance.name == "auto":
                assert variance.delegate(found.fit, target) is not variance
            elif variance.name != "none":
                se = infer(found.fit, [target], variance).inferences[0].se
                # Forecasts are judged under control: the other arm has too few cells for any.
                assert (se[::2][np.isfinite(target.estimates[::2])] >= 0).all(), variance.name
