"""The comparison methods gain all that SDID has, with no code of their own."""

import functools

import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, rows, staggered_frame
from panelweave.parts.registry import registry
from panelweave.report.plots import kinds

WEIGHTED = ["ascm", "callaway_santanna"]
METHODS = [*WEIGHTED, "imputation", "gsynth"]
OPTIONS = {
    "subgroup": {"column": "side"},
    "difference": {"column": "side", "reference": -1},
    "contrast": {"column": "side"},
    "bilinear": {"rows": {"u000": 1.0, "u003": 2.0}, "columns": {"12": 1.0}},
}
ESTIMANDS = [
    {"name": name, **OPTIONS.get(name, {})}
    for name, part in registry.of("estimand").items()
    if set(part.needs) == {"effects"}
]
FEW = {"name": "placebo", "replications": 5}
each_method = pytest.mark.parametrize("method", METHODS)


def fit(frame, method, variance="none", **options):
    return pw.fit(frame, **ROLES, method=method, variance=variance, **options)


@functools.cache
def everything(method):
    """Every estimand on a panel that is additive but for its effects, so that all methods agree."""
    frame = staggered_frame(units=16)
    levels = frame.side * (frame.unit > "u005")
    noise = 1e-7 * np.random.default_rng(0).normal(size=len(frame))
    frame["y"] = 50 + levels + np.sin(frame.time) + frame.d * frame.time * frame["size"] + noise
    frame["d"] = np.where(frame.d, np.where(frame.side > 0, "one", "other"), "none")
    return fit(frame, method, FEW, estimands=ESTIMANDS, weight="size", control="none", spend=100)


@each_method
def test_every_estimand_has_the_rows_and_values_that_it_has_with_sdid(method):
    ours, theirs = everything(method).tidy(), everything("sdid").tidy()
    base = ours.group.eq("base period")
    assert ours[~base].iloc[:, :4].equals(theirs[~base].iloc[:, :4])
    assert ours.se.notna().eq(~base).all() and base.sum() == (method == "callaway_santanna")
    np.testing.assert_allclose(ours.estimate, theirs.estimate, atol=1e-3)


@each_method
def test_every_plot_applies(method):
    result = everything(method)
    wanted = set(kinds(everything("sdid"))) - (set() if method in WEIGHTED else {"weights"})
    assert all(len(result.plot_data(kind)) for kind in wanted)


@pytest.mark.parametrize(
    "method", [*(pytest.param(m, marks=pytest.mark.simulation) for m in METHODS[:-1]), METHODS[-1]]
)
def test_the_report_is_written_and_the_result_is_stored(method, tmp_path):
    result = fit(staggered_frame(dates=(8, 8), units=8), method, FEW)
    assert pw.Method.build(method).cite[:8] in result.report(tmp_path / "r.html").read_text("utf-8")
    assert pw.load(result.save(tmp_path / "r.json")).att == result.att


def variances_of_sdid():
    for name, part in registry.of("variance").items():
        dates = (20,) if name == "conformal" else (18, 18, 19, 19)
        frame = staggered_frame(dates=dates, units=12, periods=21)
        variance = part(replications=6) if "replications" in part.model_fields else part()
        panel = pw.read_panel(frame, pw.DataConfig(**ROLES))
        refusal = variance.refusal(pw.Method.build("sdid"), panel, pw.Estimand.build("att"))
        if name != "none" and refusal is None:
            yield pytest.param(frame, variance, id=name)


@each_method
@pytest.mark.parametrize(("frame", "variance"), list(variances_of_sdid()))
def test_every_variance_of_sdid_serves_and_ignores_a_constant_effect(method, frame, variance):
    moved = frame.assign(y=frame.y + 5 * frame.d)
    one, other = (fit(table, method, variance) for table in (frame, moved))
    assert other.att - one.att == pytest.approx(5)
    assert one.se > 0 and other.se == pytest.approx(one.se, rel=1e-2)


def test_compare_tries_them_and_a_study_scores_them(tmp_path):
    staggered_frame(dates=(10, 10), units=14).to_csv(tmp_path / "data.csv")
    data = {"path": str(tmp_path / "data.csv"), **ROLES}
    compared = pw.compare({"data": data, "variance": "none", "replications": 2}).summary
    compared = compared.set_index("method").loc[[*METHODS, "sdid+augmented", "si+augmented"]]
    design = {"name": "real_placebo", "data": data, "treated_units": 2}
    config = {"designs": [design], "methods": METHODS, "variance": FEW, "replications": 2}
    studied = pw.study({**config, "reference": "ascm", "intervals": 1}).summary
    for summary in (compared, studied):
        assert not summary.failed.any() and (summary.rmse > 0).all()
    assert (studied.runs == 2).all() and (studied.intervals == 1).all()


def variance_for(method):
    return "clustered" if method in ("callaway_santanna", "imputation") else "jackknife"


def agree(one, other):
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(rows(one, "att")[columns], rows(other, "att")[columns], rtol=1e-6)


@each_method
def test_a_campaign_that_ends_is_the_panel_cut_there(method):
    frame = staggered_frame(dates=(8, 8, 8), units=10)
    options = {"variance": variance_for(method)}
    ended = frame.assign(d=frame.d & (frame.time <= 11))
    result = fit(ended, method, estimands=["att", "event"], **options)
    agree(result, fit(frame[frame.time <= 11], method, **options))
    later = rows(result, "event").query("group == 'after end'")
    assert later.time.tolist() == [3, 4, 5] and (later.se > 0).all()


@each_method
def test_anticipation_is_the_panel_without_those_periods(method):
    frame = staggered_frame(dates=(8, 8, 8), units=10)
    options = {"variance": variance_for(method)}
    result = fit(frame, method, estimands=["att", "event"], anticipation=2, **options)
    agree(result, fit(frame[~frame.time.isin([7, 8])], method, **options))
    early = rows(result, "event").query("group == 'anticipation'")
    assert early.time.tolist() == [-2, -1] and (early.se > 0).all()


@each_method
def test_logs_are_the_logged_column_and_percent_follows(method):
    frame, variance = staggered_frame(units=12), variance_for(method)
    result = fit(frame, method, variance, estimands=["att", "percent"], transform="log")
    agree(result, fit(frame.assign(y=np.log(frame.y)), method, variance))
    logs, percent = result.tidy()[["estimate", "lower", "upper"]].to_numpy()
    np.testing.assert_allclose(percent, 100 * np.expm1(logs))
