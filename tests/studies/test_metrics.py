import numpy as np
import pytest
from scipy import stats

import panelweave as pw
from studies.toys import config, did_deviation


def test_metrics_and_their_errors_match_the_closed_forms_for_did_on_white_noise():
    sd, count, drift, effect = did_deviation(), 600, 0.2, 0.6
    row = pw.study(
        config(
            replications=count,
            level=0.9,
            designs=[{"name": "noise", "drift": drift, "effect": effect}],
            methods=[{"name": "did", "variance": {"name": "oracle", "se": sd}}],
        )
    ).summary.iloc[0]
    z, rmse = stats.norm.ppf(0.95), np.hypot(sd, drift)
    coverage = np.diff(stats.norm.cdf([-z, z], drift / sd))[0]
    power = 1 - np.diff(stats.norm.cdf([-z, z], (drift + effect) / sd))[0]
    expected = {
        "bias": (drift, sd),
        "rmse": (rmse, np.sqrt(2 * sd**4 + 4 * drift**2 * sd**2) / (2 * rmse)),
        "mae": (
            stats.foldnorm.mean(drift / sd, scale=sd),
            stats.foldnorm.std(drift / sd, scale=sd),
        ),
        "coverage": (coverage, np.sqrt(coverage * (1 - coverage))),
        "power": (power, np.sqrt(power * (1 - power))),
    }
    for name, (value, spread) in expected.items():
        assert row[name] == pytest.approx(value, abs=3.5 * spread / count**0.5), name
        assert row[f"{name}_se"] == pytest.approx(spread / count**0.5, rel=0.15), name
    assert row["length"] == pytest.approx(2 * z * sd)
    assert (row["runs"], row["failed"], row["intervals"]) == (count, 0, count)


def test_rows_are_scored_by_key_and_only_where_the_truth_is_known():
    design = {"name": "steps", "truth": [0.5, None, 6, None, None, None]}
    study = pw.study(config(designs=[design], methods=["did"], variance="oracle"))
    row = study.summary.iloc[0]
    assert row["bias"] == pytest.approx((0.5 - 3) / 2)
    assert row["rmse"] == pytest.approx(np.sqrt((0.25 + 9) / 2))
    assert row["coverage"] == 0.5
    # The second row's interval ends at 3 + z, and its truth is 6.
    z = stats.norm.ppf(0.975)
    assert row["interval_score"] == pytest.approx(2 * z + 40 * (6 - 3 - z) / 2)


def test_true_values_without_an_estimate_are_a_warning():
    study = pw.study(config(designs=[{"name": "steps", "truth": [1] * 6}], methods=["did"]))
    assert any("Only 3 of 6 rows" in warning for warning in study.warnings)


def test_a_truth_of_the_wrong_length_fails_the_runs_instead_of_being_misread():
    row = pw.study(config(designs=[{"name": "steps", "truth": [1, 2, 3]}])).summary.iloc[0]
    assert row["failed"] == 8
    assert "3 true values for the 6 keys" in row["reason"]


def test_failed_and_inapplicable_runs_are_rows_that_count_but_enter_no_metric():
    methods = ["did", "flaky", {"name": "sdid", "variance": "jackknife"}]
    study = pw.study(
        config(replications=20, designs=[{"name": "noise", "treated": 1}], methods=methods)
    )
    runs, summary = study.runs, study.summary.set_index("method")
    broke = runs[runs.method == "flaky"].reason.notna().to_numpy()
    assert len(runs) == 60
    assert 0 < broke.sum() < 20
    assert summary.failed.tolist() == [0, broke.sum(), 20]
    assert summary.runs.tolist() == [20] * 3
    assert summary.bias["flaky"] == pytest.approx(runs[runs.method == "did"].error[~broke].mean())
    assert summary.reason["flaky"] == "LinAlgError: no luck"
    assert "two treated" in summary.reason["sdid"]
    assert np.isnan(summary.rmse["sdid"])
    assert f"{broke.sum()} of 20 runs of flaky failed: LinAlgError: no luck" in study.warnings
    assert study.paired.pairs.tolist() == [20 - broke.sum()]


def test_paired_tests_equal_the_exact_signed_rank_test_with_holms_correction():
    study = pw.study(config(replications=10, methods=["did", "sdid", "sc"]))
    losses = study.runs.pivot(index="replication", columns="method", values="squared_error")
    signs = (np.arange(1024)[:, None] >> np.arange(10)) & 1
    null = np.abs(signs @ np.arange(1, 11) - 27.5)
    assert len(study.paired) == 3
    for row in study.paired.itertuples():
        gaps = losses[row.method] - losses[row.against]
        observed = abs(gaps.abs().rank()[gaps > 0].sum() - 27.5)
        assert row.p_value == pytest.approx((null >= observed).mean())
        assert row.wins == pytest.approx((gaps < 0).mean())
        assert row.difference == pytest.approx(gaps.mean())
    ordered = study.paired.sort_values("p_value")
    holm = (ordered.p_value * [3, 2, 1]).cummax().clip(upper=1)
    np.testing.assert_allclose(ordered.p_holm, holm)


def test_two_routes_to_one_estimate_do_not_differ_and_a_reference_limits_the_pairs():
    twin = {"label": "twin", "name": "sdid", "unit_weights": "uniform", "time_weights": "uniform"}
    paired = pw.study(config(methods=["sc", twin, "did"], reference="did")).paired
    assert paired[["method", "against"]].to_numpy().tolist() == [["sc", "did"], ["twin", "did"]]
    assert (paired.p_value[1], paired.wins[1]) == (1.0, 0.5)
