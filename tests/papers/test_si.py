"""The Synthetic Interventions reference values, simulation and coverage."""

import itertools

import attrs
import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panelweave.pipeline.analysis import analyse, infer
from panelweave_si.by_arm import ByArm
from panelweave_si.pcr import Pcr, SubsetPcr

TOBACCO = {"unit": "state", "time": "year", "outcome": "cigsale", "treatment": "policy"}
DESIGNS = [(100, 10, 100), (50, 50, 50), (200, 14, 200)]


def si(learner="pcr", rank="gavish_donoho"):
    return {"name": "si", "weights": {"name": learner, "subspace": {"rank": rank}}}


@pytest.mark.parametrize("learner", ["pcr", "subset_pcr"])
def test_every_reference_value_is_reproduced(shared, learner):
    path = shared / "data/tobacco_policies.csv"
    for rank, wanted in pd.read_csv(shared / "reference/si.csv").groupby("rank"):
        method = si(learner, int(rank))
        result = pw.fit(path, **TOBACCO, control="none", method=method, variance="si_plugin")
        ours = (
            result.tidy()
            .set_index(["group", "arm"])
            .loc[list(wanted[["unit", "arm"]].itertuples(index=False))]
        )
        np.testing.assert_allclose(ours.estimate, wanted[learner], rtol=1e-5)
        if learner == "pcr":
            half = ours.upper - ours.estimate
            np.testing.assert_allclose(half, wanted.pcr_half_width_eq3, rtol=1e-5)


def test_the_threshold_uses_the_aspect_ratio_below_one(shared):
    result = pw.fit(shared / "data/tobacco_policies.csv", **TOBACCO, control="none", method="si")
    ranks = result.diagnostics["arms"].set_index("arm")["rank"]
    assert (ranks["none"], ranks["taxes"]) == (5, 2)
    assert "Spectrum" in result.summary() and "Inclusion" in result.summary()


def simulate(size, holds, runs):
    design = pw.Design.build({"name": "si_simulation", "size": size, "span_holds": holds})
    errors, fired = [], []
    for seed in range(runs):
        draw = design.draw(np.random.default_rng(seed))
        result = pw.fit(draw.panel, method=si(rank=10), variance="none")
        errors.append(abs(result.tidy().estimate[1] - draw.truth[1]))
        fired.append(any("'treated': the subspace-inclusion" in w for w in result.warnings))
    return np.mean(errors), np.mean(fired)


def test_error_falls_with_size_and_the_test_fires_only_when_the_span_fails():
    small, large, broken = simulate(25, True, 60), simulate(200, True, 40), simulate(200, False, 40)
    print(small, large, broken)
    assert large[0] < 0.5 * small[0] and broken[0] > 2 * large[0]
    assert large[1] <= 0.05 and broken[1] >= 0.95


def coverage(before, after, donors, runs, variance, estimand="arm_mean", learner="pcr"):
    """Rank-3 Gaussian panels with unit noise and later factors of mean one; 20 units are scored."""
    method = pw.Method.build({"name": "si", "weights": learner})
    part, hits = pw.VarianceEstimator.build(variance), []
    for seed in range(runs):
        rng = np.random.default_rng([seed, before])
        units = rng.normal(size=(2 * donors, 3))
        means = [units @ rng.normal(1, 1, (3, after)) for _ in range(2)]
        arms = np.zeros((2 * donors, before + after), bool)
        arms[donors:, before:] = True
        y = np.hstack(
            [units @ rng.normal(size=(3, before)), np.where(arms[:, before:], *means[::-1])]
        )
        panel = pw.Panel.of(y + rng.normal(size=y.shape), arms)
        ours = analyse(
            panel,
            method,
            [pw.Estimand.build(estimand)],
            pw.VarianceEstimator.build("none"),
            diagnose=False,
        )
        interval = infer(ours.fit, ours.targets, part).inferences[0]
        effect = (means[1] - means[0]).mean(axis=1)
        truth, at = {
            "arm_mean": (means[1].mean(axis=1)[:20], np.arange(20) * 2 + 1),
            "arm_effect": (effect[:20], np.arange(20)),
            "att": (effect[donors:].mean(), 0),
        }[estimand]
        if part.to_config().get("interval") == "outcome":
            truth = truth + rng.normal(size=20) / np.sqrt(after)
        hits.append(np.mean((interval.lower[at] <= truth) & (truth <= interval.upper[at])))
    return np.mean(hits)


def test_two_sided_covers_where_the_papers_interval_does_not():
    assert 0.92 <= coverage(50, 50, 50, 100, "two_sided") <= 0.97
    assert coverage(50, 50, 50, 30, "si_plugin") < 0.5


@pytest.mark.simulation
@pytest.mark.parametrize("design", DESIGNS)
def test_coverage_on_the_three_designs(design):
    ours = {
        "two_sided": coverage(*design, 400, "two_sided"),
        "prediction": coverage(*design, 400, {"name": "two_sided", "interval": "outcome"}),
        "arm_effect": coverage(*design, 400, "two_sided", "arm_effect"),
        "att": coverage(*design, 400, "two_sided", "att"),
    }
    paper = coverage(*design, 400, "si_plugin")
    others = {
        "subset_pcr": coverage(*design, 100, "two_sided", learner="subset_pcr"),
        "placebo": coverage(*design, 100, "placebo"),
    }
    print(design, ours, "si_plugin", paper, others)
    assert all(0.92 <= value <= 0.97 for value in ours.values())
    assert paper < 0.5 and min(others.values()) >= 0.92


class FirstDonors(SubsetPcr):
    """The subset of appendix I.4: the first donors, where ours picks well-spread ones."""

    name = "first_donors"

    def _regress(self, ours, scores):
        rank = ours.rank
        return np.eye(len(ours.right), rank), np.linalg.solve(ours.right[:rank].T, scores)


class TargetsOnly(ByArm):
    """Spares the time of fitting the arm's own members, which are not scored."""

    name = "targets_only"

    def reduce_arms(self, pattern):
        block = super().reduce_arms(pattern).blocks[1]
        return pw.Reduction((attrs.evolve(block, rows=pattern.controls),))


def denoising(patch):
    """The appendix's noise level, from residuals on denoised donors, over that of equation 4."""
    paths, basis = patch.state.targets, patch.unit_weights.subspace.left
    return np.sqrt(
        ((paths - paths @ basis @ basis.T) ** 2).sum(axis=1) / patch.state.residuals.squares
    )


def appendix_study(before, runs, learner, variances=("si_plugin",), denoised=False):
    """By variance: coverage at 90% and at 95%, and the mean and median length at 95%."""
    design = pw.Design.build({"name": "si_coverage", "before": before, "targets": 50})
    weights = learner(subspace={"rank": 5})
    method = pw.Method.build({"name": "si", "weights": weights, "reducer": TargetsOnly()})
    none, rows = pw.VarianceEstimator.build("none"), {name: [] for name in variances}
    for seed in range(runs):
        draw = design.draw(np.random.default_rng([seed, before]))
        ours = analyse(draw.panel, method, [draw.estimand], none, diagnose=False)
        scored = np.isfinite(draw.truth)
        errors = np.abs(ours.targets[0].estimates - draw.truth)[scored]
        scale = denoising(ours.fit.counterfactual.arms[0]) if denoised else 1.0
        for name, level in itertools.product(variances, (0.9, 0.95)):
            fit = attrs.evolve(ours.fit, level=level)
            interval = infer(fit, ours.targets, pw.VarianceEstimator.build(name)).inferences[0]
            lengths = scale * (interval.upper - interval.lower)[scored]
            rows[name] += [errors <= lengths / 2, lengths]
    return {
        name: (
            np.mean(values[::4]),
            np.mean(values[2::4]),
            np.mean(values[3::4]),
            np.median(values[3::4]),
        )
        for name, values in rows.items()
    }


TABLE_2 = {
    200: (0.88, 0.94),
    400: (0.88, 0.94),
    600: (0.88, 0.94),
    800: (0.89, 0.94),
    1000: (0.90, 0.95),
}


def test_the_papers_interval_holds_with_a_subset_of_donors_on_its_own_design():
    assert appendix_study(200, 60, SubsetPcr)["si_plugin"][1] == pytest.approx(0.94, abs=0.04)
    assert appendix_study(200, 20, Pcr)["si_plugin"][1] < 0.85


@pytest.mark.simulation
@pytest.mark.parametrize("before", TABLE_2)
def test_the_coverage_study_of_appendix_i4_gives_table_2(before):
    runs = 400 if before < 600 else 200
    first = appendix_study(before, runs, FirstDonors, denoised=True)["si_plugin"]
    pivoted = appendix_study(before, runs, SubsetPcr)["si_plugin"]
    every = appendix_study(before, runs // 4, Pcr, ("si_plugin", "two_sided"))
    print(before, *np.round([first, pivoted, *every.values()], 3), sep="\n")
    # A draw's targets share their donors' noise, so the Monte Carlo error is up to 2 points.
    assert first[:2] == pytest.approx(TABLE_2[before], abs=0.04)
    assert pivoted[:2] == pytest.approx(TABLE_2[before], abs=0.05)
    assert every["two_sided"][:2] == pytest.approx((0.9, 0.95), abs=0.03)


def test_the_unfoldings_of_a_tucker_tensor_show_its_two_ranks():
    rng = np.random.default_rng(0)
    units, cores, periods = (rng.normal(size=shape) for shape in [(25, 2), (4, 2, 3), (3, 10)])
    treated = np.outer(np.arange(25) < 3, np.arange(10) >= 8)
    panel = pw.Panel.of(units @ cores @ periods + 50 * treated, treated)
    result = pw.run({"data": {}, "method": "bilinear", "variance": "none"}, panel)
    table = result.diagnose("unfoldings").table
    assert table.query("value > 1e-9").unfolding.value_counts().to_dict() == {
        "periods": 3,
        "units": 2,
    }
    assert table.groupby("unfolding").size().to_dict() == {"periods": 8, "units": 25}
    single = pw.run({"data": {}, "method": "si", "variance": "none"}, pw.Panel.of(panel.y, treated))
    with pytest.raises(pw.PanelweaveError, match="cannot be unfolded"):
        single.diagnose("unfoldings")


def test_simultaneous_arms_are_unfolded_along_their_shared_periods():
    rng = np.random.default_rng(0)
    days = rng.normal(size=(2, 8))
    rows = [
        (unit, day, arm, value)
        for unit in range(12)
        for arm in ("none", "ab"[unit % 2])
        for day, value in enumerate(rng.normal(size=2) @ days)
    ]
    frame = pd.DataFrame(rows, columns=["unit", "time", "treatment", "outcome"])
    options = {"control": "none", "simultaneous": True, "method": "si", "variance": "none"}
    result = pw.fit(frame, **{role: role for role in frame}, **options)
    assert result.diagnose("unfoldings", share=1 - 1e-9).value == 2
