"""The bilinear-forms reference values, Table 2 and the simulation of section 6.1."""

import itertools

import numpy as np
import pandas as pd
import pytest

import panelweave as pw

CRIMES = ["l_motor", "l_robbery", "l_assault", "l_homicide"]
CONTRAST = {"name": "contrast", "column": "vote_2000"}


def fit(shared, case, variance="none", of="effect", **options):
    method = {"name": "bilinear", "subspace": {"rank": 3}, **options}
    if case == "covid_deaths":
        return pw.fit(
            shared / "data/covid.csv",
            unit="country",
            time="date",
            outcome=["deaths", "cases"],
            treatment=["stay_at_home", "contact_tracing"],
            method={**method, "clip": 1e-4},
            estimands=["att", "trend"],
            variance=variance,
        )
    target = case.removeprefix("castle_")
    asked = [{"name": "att"}, {"name": "unit"}, CONTRAST, {"name": "trend"}]
    return pw.fit(
        shared / "data/castle.csv",
        unit="state",
        time="year",
        outcome=[target, *(crime for crime in CRIMES if crime != target)],
        treatment="law",
        method=method,
        estimands=[{**estimand, "of": of} for estimand in asked],
        variance=variance,
    )


def by_quantity(result):
    table = result.tidy()
    names = table.estimand.replace("contrast", "contrast:vote_2000")
    return table.set_index(names.where(names != "unit", "unit:" + table.group.astype(str)))


def test_every_reference_value_is_reproduced(shared):
    reference = pd.read_csv(shared / "reference/bilinear.csv")
    # Two values are rounding noise in the authors' code; the next test shows why.
    reference = reference[(reference.case != "covid_deaths") | reference.pool]
    for (case, reducer, pool), wanted in reference.groupby(["case", "reducer", "pool"]):
        ours = by_quantity(fit(shared, case, reducer=reducer, pool=bool(pool)))
        np.testing.assert_allclose(
            ours.estimate[wanted.quantity], wanted.value, rtol=0, atol=1e-6, err_msg=case
        )


def test_levels_are_the_potential_outcome_summaries_of_appendix_b1(shared):
    """The treated level is a plain sum over the data, and the reference gives the difference."""
    data = pd.read_csv(shared / "data/castle.csv")
    on = data[data.law == 1].assign(cohort=lambda d: d.groupby("state").year.transform("min"))
    stair = np.searchsorted(np.unique(on.cohort), on.year, side="right")
    slopes = [
        np.polyfit(block.year, block.l_robbery, 1)[0]
        for _, block in on.groupby([on.cohort, stair])
        if block.year.nunique() > 1
    ]
    treated = pd.Series(
        {
            "att": on.l_robbery.mean(),
            "unit:Florida": on.l_robbery[on.state == "Florida"].mean(),
            "contrast:vote_2000": (on.l_robbery * on.vote_2000).mean(),
            "trend": np.mean(slopes),
        }
    )
    reference = pd.read_csv(shared / "reference/bilinear.csv").set_index("quantity")
    effect = reference.query("case == 'castle_l_robbery' and reducer == 'anchored' and pool").value
    variance = {"name": "bootstrap", "layers": "target", "replications": 20}
    ours = {
        of: by_quantity(fit(shared, "castle_l_robbery", variance, of)).loc[treated.index]
        for of in ("effect", "treated", "untreated")
    }
    np.testing.assert_allclose(ours["treated"].estimate, treated, atol=1e-9)
    level = ours["untreated"]
    np.testing.assert_allclose(level.estimate, treated - effect[treated.index], atol=1e-6)
    np.testing.assert_allclose(level.lower, treated - ours["effect"].upper, atol=1e-9)


def matrix_estimator(y, adoption, keep_undefined):
    """Algorithms 2 and 3 on one layer, written out directly, at rank 3 and clip 1e-4."""
    dates, total, slopes = np.unique(adoption), 0.0, []
    for first, date in enumerate(dates[:-1]):
        for start, stop in itertools.pairwise(dates[first:]):
            span, donors = adoption >= date, adoption >= stop
            u, values, _ = np.linalg.svd(y[span, :date])
            rank = min(3, donors.sum())
            u = u[:, : rank if keep_undefined else min(rank, (values > 1e-10).sum())]
            a, s, b = np.linalg.svd(y[donors, :stop])
            denoised = (a[:, :rank] * s[:rank]) @ b[:rank, start:stop]
            h, q = np.linalg.eigh(u[donors[span]].T @ u[donors[span]])
            carry = u[adoption[span] == date] @ (q / h.clip(1e-4) @ q.T) @ u[donors[span]].T
            effects = y[adoption == date, start:stop] - carry @ denoised
            total += effects.sum()
            if stop - start > 1:
                slopes.append(np.polyfit(range(stop - start), effects.mean(axis=0), 1)[0])
    return total / (y.shape[1] - adoption).sum(), np.mean(slopes)


def test_the_unpooled_covid_reference_rests_on_an_undefined_singular_vector(shared):
    """Deaths change weekly, so two left matrices have rank 2 and an arbitrary third vector."""
    data = pd.read_csv(shared / "data/covid.csv").pivot(index="country", columns="date")
    y, adoption = data["deaths"].to_numpy(), 32 - data["stay_at_home"].sum(axis=1).to_numpy()
    assert np.linalg.matrix_rank(y[:, :10]) == 2
    rng = np.random.default_rng(0)
    nudged = [y * (1 + 2e-16 * rng.integers(-1, 2, y.shape)) for _ in range(60)]
    spread = np.array([matrix_estimator(outcomes, adoption, True) for outcomes in nudged])
    reference = np.array([-0.8272124027, -0.06094633406])
    assert (spread.min(axis=0) < reference).all() and (reference < spread.max(axis=0)).all()
    ours = fit(shared, "covid_deaths", pool=False)
    np.testing.assert_allclose(
        ours.tidy().estimate, matrix_estimator(y, adoption, False), atol=1e-6
    )
    assert any("rank was lowered" in warning for warning in ours.warnings)


TABLE_2 = {
    True: [0.0707, 0.2682, 0.2922, 0.2136, 0.0674, 0.0806],
    False: [0.0608, 0.2761, 0.2237, 0.1815, 0.0592, 0.0972],
}


@pytest.mark.parametrize(
    ("pool", "replications"),
    [(True, 500), *(pytest.param(pool, 5000, marks=pytest.mark.simulation) for pool in TABLE_2)],
)
def test_the_target_layer_bootstrap_gives_the_intervals_of_table_2(shared, pool, replications):
    variance = {"name": "bootstrap", "layers": "target", "replications": replications}
    ours = by_quantity(fit(shared, "castle_l_robbery", variance, pool=pool))
    order = ["att", "unit:Florida", "unit:Montana", "unit:Texas", "contrast:vote_2000", "trend"]
    ratios = (ours.upper - ours.estimate)[order].to_numpy() / TABLE_2[pool]
    print("half widths over the paper's:", ratios.round(3))
    # Three Monte Carlo errors of a standard deviation, from the paper's 500 draws and ours.
    np.testing.assert_allclose(ratios, 1, atol=3 * np.sqrt(1 / 1000 + 1 / (2 * replications)))


def mean_squared_error(layers, runs):
    design = pw.Design.build({"name": "tucker_four_block", "layers": layers})
    method, errors = pw.Method.build({"name": "bilinear", "subspace": {"rank": 6}}), []
    for seed in range(runs):
        draw = design.draw(np.random.default_rng(seed))
        patch = method(draw.panel, pw.Request(diagnose=False)).patches[0]
        # The mean over random unit vectors x and y of (x' E y)^2 is the mean squared cell of E.
        error = patch.cells(draw.panel, patch.block.columns) - draw.panel.y[70:, 60:]
        errors.append((error**2).mean())
    return np.mean(errors)


def test_error_falls_with_the_layers_and_then_levels_off():
    errors = {layers: mean_squared_error(layers, 8) for layers in (1, 5, 20, 200, 400)}
    print(errors)
    assert errors[5] < errors[1] / 3 and errors[20] < errors[5] / 2
    assert errors[400] > 0.7 * errors[200]
    # Theorem 1's floor: sigma^2 (N / N1) (r / N) (r / T).
    assert errors[400] == pytest.approx(0.0036 * (100 / 70) * (6 / 100) * (6 / 80), rel=0.35)


def masked_level(frame, outcomes, donors, pool, replications):
    """Figure 6: the untreated mean of the treated cells, from a target layer that is mostly hidden.

    It keeps its first three periods and its first `donors` never-treated rows.
    """
    never = frame.groupby("state").law.max().loc[lambda ever: ever == 0].index
    hidden = ~frame.state.isin(never[:donors]) & (frame.year >= frame.year.min() + 3)
    hidden = frame.law == 1 if donors is None else hidden
    # Hidden cells without an outcome are left out of the mean.
    target = frame[outcomes[0]].mask(hidden & (frame.law == 0))
    result = pw.fit(
        frame.assign(hidden=hidden, **{outcomes[0]: target}),
        unit="state",
        time="year",
        outcome=outcomes,
        treatment=["hidden", *["law"] * (len(outcomes) - 1)],
        method={"name": "bilinear", "subspace": {"rank": 3}, "pool": pool},
        estimands={"name": "att", "of": "untreated"},
        variance={"name": "bootstrap", "layers": "target", "replications": replications},
    )
    row = result.tidy().iloc[0]
    return row.estimate, row.upper - row.estimate


@pytest.mark.simulation
def test_the_masked_panels_of_figure_6(shared):
    castle = pd.read_csv(shared / "data/castle.csv")
    # Among the named data sets: the last eleven years of the CPS, with Castle's adoption dates.
    cps = pw.datasets.load("cps").query("year >= 2008").sort_values(["state", "year"])
    cps["law"] = castle.sort_values(["state", "year"]).law.to_numpy()
    cases = {
        "castle": (castle, ["l_robbery", "l_motor", "l_assault", "l_homicide"]),
        "cps": (cps.assign(hours=np.log(cps.hours)), ["log_wage", "hours", "urate"]),
    }
    rows = [
        (name, donors or 0, pool, *masked_level(*case, donors, pool, 500))
        for name, case in cases.items()
        for donors in (5, 10, 15, None)
        for pool in (True, False)
    ]
    table = pd.DataFrame(rows, columns=["panel", "donors", "pool", "level", "margin"])
    table = table.set_index(["panel", "donors", "pool"]).unstack()
    print(table.round(3), cps.query("law == 1").log_wage.mean())
    level, margin = table.loc["castle", "level"], table.loc["castle", "margin"]
    # The paper's findings: the two agree, and with five rows pooling shortens the interval.
    assert (level[True] - level[False]).abs().lt(margin.sum(axis=1)).all()
    assert margin.loc[5, True] < margin.loc[5, False]
