"""`ensemble`, against its members fitted one at a time."""

import numpy as np
import pytest

import panelweave as pw
from mix_panels import PERIODS, UNITS, codes, estimates, growing

LATER_DONORS = {"name": "sdid", "reducer": "not_yet_treated"}


def ensemble(*members, **options):
    return {"name": "ensemble", "members": list(members), **options}


@pytest.mark.parametrize(
    "members",
    [
        ("sdid", "did", "sc"),
        ("si", LATER_DONORS, "gsynth"),
        ("relative", ensemble("did", "bilinear"), "imputation"),
    ],
)
def test_each_estimate_is_the_weighted_mean_of_the_members(members):
    panel, estimands = growing(), ["att", "cohort", "period", "unit", "total", "trend"]
    alone = [estimates(panel, member, estimands) for member in members]
    mix = ensemble(*members, weights=[1, 2, 5])
    result = pw.fit(panel, method=mix, estimands=estimands, variance="none")
    np.testing.assert_allclose(result.tidy().estimate, np.average(alone, 0, [1, 2, 5]), rtol=1e-9)
    table = result.table("members")
    np.testing.assert_allclose(table.estimate, [member[0] for member in alone], rtol=1e-9)
    assert table.weight.tolist() == [1 / 8, 2 / 8, 5 / 8]


@pytest.mark.parametrize(
    ("members", "estimand"),
    [(("sdid", "focus"), "forecast"), (("si", {"name": "si", "weights": "ridge"}), "arm_mean")],
)
def test_forecasts_and_arms_are_the_mean_of_the_members(members, estimand):
    panel = growing((14, 14, 14))
    alone = [estimates(panel, member, estimand) for member in members]
    np.testing.assert_allclose(estimates(panel, ensemble(*members), estimand), np.mean(alone, 0))


def test_with_covariates_and_holes_each_member_prepares_the_panel_its_own_way():
    rng = np.random.default_rng(1)
    panel = growing(covariates=rng.normal(size=(UNITS, PERIODS)))
    holes = (rng.random(panel.y.shape) < 0.03) & panel.pattern.untreated()
    panel = panel.with_outcomes(np.where(holes, np.nan, panel.y + panel.covariates[0]))
    members = "sdid", "relative", {"name": "imputation"}
    mean = np.mean([estimates(panel, member)[0] for member in members])
    assert estimates(panel, ensemble(*members))[0] == pytest.approx(mean)


def test_one_member_has_its_own_interval_and_weights():
    one, other = (pw.fit(growing(), method=method) for method in ("sdid", ensemble("sdid")))
    assert (other.att, other.se) == pytest.approx((one.att, one.se))
    np.testing.assert_allclose(other.weights().weight, one.weights().weight)


def test_the_default_leaves_out_members_that_do_not_suit_and_its_config_does_so_again():
    panel = growing()
    negative = panel.with_outcomes(panel.y - 100)
    result = pw.fit(negative, method="ensemble", variance="none")
    assert "member_left_out" in codes(result) and result.table("members").weight.tolist() == [1]
    assert estimates(negative, result.config["method"])[0] == result.att
    assert "member_left_out" not in codes(pw.fit(panel, method="ensemble", variance="none"))
    with pytest.raises(pw.PanelweaveError, match=r"member relative.*not negative"):
        pw.fit(negative, method=ensemble("sdid", "relative"))


def test_cells_that_only_some_members_reach_are_left_out_with_a_warning():
    panel = growing(np.repeat([10, 14, 17], UNITS // 3))
    exact = {"name": "imputation"}, {"name": "did", "reducer": "not_yet_treated"}
    mean = np.mean([estimates(panel, member)[0] for member in exact])
    result = pw.fit(panel, method=ensemble(*exact), variance="none")
    assert result.att == pytest.approx(mean) and "not_identified" in codes(result)


def test_members_that_disagree_beyond_chance_draw_a_caution():
    panel = growing((14, 14, 14))
    trending = panel.y / panel.y[:, :1] + 0.3 * (np.arange(UNITS) < 3)[:, None] * np.arange(PERIODS)
    mix = ensemble("did", "callaway_santanna")
    result = pw.fit(panel.with_outcomes(trending), method=mix)
    assert result.diagnose("members_agree").verdict == "caution" and "further apart" in str(result)
    calm = pw.fit(panel.with_outcomes(panel.y / panel.y[:, :1]), method=mix)
    assert calm.diagnose("members_agree").verdict == "ok"


def test_options_for_holes_and_forecasts_reach_the_members():
    panel = growing((14, 14, 14))
    own = {"name": "did", "forecaster": "last_value"}
    expected = estimates(panel, own, "forecast")
    for mix in (ensemble("did", forecaster="last_value"), ensemble(own)):
        np.testing.assert_allclose(estimates(panel, mix, "forecast"), expected)
    holed = panel.with_outcomes(np.where(np.eye(UNITS, PERIODS, -22), np.nan, panel.y))
    dropping = {"name": "did", "missing": "drop"}
    for mix in (ensemble("did", missing="drop"), ensemble(dropping)):
        assert estimates(holed, mix)[0] == pytest.approx(estimates(holed, dropping)[0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"members": []}, "`members` is empty"),
        ({"members": ["sdid", "did"], "weights": [1]}, "1 number for 2 members"),
        ({"members": ["sdid"], "weights": [0]}, "all zero"),
        ({"members": ["sdid"], "weights": [-1]}, "weights.0"),
        ({"members": ["sdid", "sdd"]}, "members.1"),
        ({"members": ["sdid"] * 101}, "1 to 100"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(pw.PanelweaveError, match=words):
        pw.Method.build({"name": "ensemble", **options})


def test_every_view_works_and_survives_saving(tmp_path):
    result = pw.fit(growing(), method="ensemble", estimands=["att", "event"])
    assert "Members of the ensemble" in result.report(tmp_path / "a.html").read_text("utf-8")
    assert (
        pw.load(result.save(tmp_path / "a.json")).table("members").equals(result.table("members"))
    )
