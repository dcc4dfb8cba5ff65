import numpy as np
import pytest

import panelweave as pw
from studies.toys import config

DESIGNS = [{"name": "noise", "grid": {"units": [10, 40]}}]


@pytest.fixture
def study():
    methods = ["sc", {"name": "did", "variance": "oracle"}, "sdid"]
    return pw.study(config(replications=20, designs=DESIGNS, methods=methods, reference="sdid"))


def test_the_ranking_is_the_geometric_mean_of_the_tables_ratios(study):
    ratios = study.table().div(study.table()["sdid"], axis=0)
    ranking = study.ranking().set_index("method")
    assert ranking.relative_rmse.is_monotonic_increasing
    assert ranking.relative_rmse.to_dict() == pytest.approx(np.exp(np.log(ratios).mean()).to_dict())
    assert ranking.worst_design["sc"] == ratios["sc"].idxmax()
    assert ranking.worst_ratio["sc"] == pytest.approx(ratios["sc"].max())
    assert ranking.coverage["did"] == pytest.approx(study.table("coverage")["did"].mean())
    assert ranking.loc["sdid", ["lower", "upper"]].tolist() == [1, 1]
    inverse = study.ranking("sc").set_index("method").loc["sdid"]
    assert inverse.lower == pytest.approx(1 / ranking.upper["sc"])


def test_the_interval_agrees_with_a_paired_bootstrap():
    study = pw.study(config(replications=150, designs=DESIGNS, methods=["did", "difp"]))
    errors = study.runs.squared_error.to_numpy().reshape(2, 2, 150)
    draws = np.random.default_rng(0).integers(150, size=(2, 1, 4000, 150))
    means = np.take_along_axis(errors[:, :, None], draws, 3).mean(axis=3)
    ends = np.exp(np.quantile(np.log(means[:, 1] / means[:, 0]).mean(axis=0) / 2, [0.025, 0.975]))
    row = study.ranking().set_index("method").loc["difp"]
    assert [row.lower, row.upper] == pytest.approx(ends, abs=0.1 * np.ptp(ends))


def test_failed_draws_leave_both_sides_and_a_method_without_a_score_comes_last():
    ranking = pw.study(config(methods=["did", "mssa", "flaky"])).ranking().set_index("method")
    assert ranking.relative_rmse["flaky"] == 1
    assert 0 < ranking.failed["flaky"] < 8
    assert (ranking.index[-1], ranking.designs["mssa"]) == ("mssa", 0)


def test_the_ranking_and_any_metric_go_into_a_paper(study):
    row = study.ranking().set_index("method").loc["sc"]
    assert f"{row.relative_rmse:.2f} & {row.lower:.2f} to {row.upper:.2f}" in " ".join(
        study.latex().split()
    )
    assert study.latex("bias").count(r"\\") == 3
    assert "RMSE over did" in study.markdown(reference="did")
    (axes,) = study.plot("relative_rmse").axes
    assert list(axes.lines[0].get_xdata()) == study.ranking().relative_rmse.tolist()
    with pytest.raises(pw.PanelweaveError, match="Did you mean 'sdid'"):
        study.ranking("sdd")
    with pytest.raises(pw.PanelweaveError, match="`reference` serves"):
        study.latex("bias", reference="did")


@pytest.mark.parametrize(
    ("option", "values", "places"),
    [("penalty", [9, 0.1, 1], [0.1, 1, 9]), ("unit_weights", ["ridge", "pcr"], [0, 1])],
)
def test_a_metric_is_plotted_along_an_option_of_the_methods(option, values, places):
    study = pw.study(config(methods=[{"name": "sdid", "grid": {option: values}}, "did"]))
    along, level = study.plot(x=option).axes[0].lines
    assert list(along.get_xdata()) == places
    assert sorted(along.get_ydata()) == sorted(study.summary.rmse[:-1])
    assert (level.get_label(), level.get_ydata()[0]) == ("did", study.summary.rmse.iloc[-1])
