"""Synthetic control on predictors: the published case, and a second optimiser on others."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import differential_evolution, nnls

import panelweave as pw
from panels import ROLES, adopting, factor_outcomes, long_frame

PREDICTORS = [
    *({"column": name, "periods": [1980, 1988]} for name in ("lnincome", "retprice", "age15to24")),
    {"column": "beer", "periods": [1984, 1988]},
    *({"column": "cigsale", "periods": [year, year]} for year in (1975, 1980, 1988)),
]
STATES = {"unit": "state", "time": "year", "outcome": "cigsale", "start": 1989}
PUBLISHED = {
    "Utah": 0.334,
    "Nevada": 0.234,
    "Montana": 0.199,
    "Colorado": 0.164,
    "Connecticut": 0.069,
}


@pytest.fixture(scope="module")
def states(shared):
    return pd.read_csv(shared / "data" / "prop99_predictors.csv")


def fit(frame, importance="fit", **options):
    method = {"name": "adh", "unit_weights": {"name": "predictor_match", "importance": importance}}
    defaults = {"treated": "California", "predictors": PREDICTORS, "variance": "none"}
    return pw.fit(frame, **STATES | defaults | {"method": method} | options)


def donor_weights(result):
    donors = result.table("donors").set_index("donor").weight
    return donors[donors > 0]


def error_before(frame, result, treated="California"):
    sales, weights = frame.pivot_table("cigsale", "year", "state").loc[:1988], donor_weights(result)
    return ((sales[treated] - sales[weights.index] @ weights) ** 2).mean()


def test_synthetic_california_is_as_published(states):
    result = fit(states)
    assert error_before(states, result) <= 3.077
    assert donor_weights(result).to_dict() == pytest.approx(PUBLISHED, abs=0.005)
    assert result.att == pytest.approx(-18.97, abs=0.1)
    assert any(note.code == "predictors_ignored" for note in result.warnings)


def test_california_is_first_of_39_placebos_that_have_their_own_searches(states):
    placebos = fit(states).placebo_in_space().set_index("unit")
    assert len(placebos) == 39 and placebos.ratio.idxmax() == "California"
    controls = states[states.state != "California"]
    georgia = fit(controls, treated="Georgia")
    assert placebos.rmse_before["Georgia"] ** 2 == pytest.approx(
        error_before(controls, georgia, "Georgia")
    )


def test_equal_importance_gives_the_reference(states, shared):
    reference = pd.read_csv(shared / "reference" / "designs.csv").query("method == 'adh'")
    result = fit(states, "equal")
    ours = {"att": result.att, **donor_weights(result).add_prefix("weight of ")}
    assert ours == pytest.approx(
        dict(zip(reference.quantity, reference.value, strict=True)), abs=1e-5
    )


def test_the_reported_importance_gives_the_same_fit_again(states):
    result = fit(states)
    again = fit(states, result.table("importance").importance.tolist())
    assert again.att == pytest.approx(result.att, abs=1e-6)


@pytest.mark.parametrize("treated", ["California", "Georgia", "Indiana", "Utah"])
def test_order_and_units_of_measurement_do_not_matter(states, treated):
    names = dict(zip(states.state.unique(), np.random.default_rng(0).permutation(39), strict=True))
    moved = states.assign(
        state=states.state.map(names),
        beer=5 - 1e6 * states.beer,
        retprice=states.retprice / 100,
        cigsale=20 * states.cigsale,
    )
    other = fit(moved, treated=names[treated], predictors=PREDICTORS[::-1])
    assert other.att / 20 == pytest.approx(fit(states, treated=treated).att, abs=1e-5)


def test_balance_and_importance_are_tables_of_the_summary_and_the_report(states, tmp_path):
    result = fit(states)
    beer = states.query("1984 <= year <= 1988").groupby("state").beer.mean()
    row, weights = result.table("balance").iloc[3], donor_weights(result)
    expected = beer["California"], beer[weights.index] @ weights, beer.drop("California").mean()
    assert (row.treated, row.synthetic, row.donor_mean) == pytest.approx(expected)
    for text in result.summary(), result.report(tmp_path / "report.html").read_text("utf-8"):
        assert "Balance" in text and "Importance" in text and "beer (1984 to 1988)" in text


def generated(seed, units, count):
    """Predictors that are noisy mixtures of the outcomes before treatment."""
    rng = np.random.default_rng(seed)
    y = factor_outcomes(rng, units, 14, rank=4, noise=0.5)
    values = y[:, :10] @ rng.normal(size=(10, count)) + 5 * rng.normal(size=(units, count))
    columns = {f"p{place}": column for place, column in enumerate(values.T)}
    return y, values, long_frame(y, adopting(units, 14, [10]), **columns), list(columns)


@pytest.mark.parametrize(
    ("seed", "units", "count"),
    [
        (0, 8, 3),
        (1, 10, 4),
        *(
            pytest.param(seed, 12 + 3 * seed, 5 + seed, marks=pytest.mark.simulation)
            for seed in range(8)
        ),
    ],
)
def test_the_search_does_as_well_as_differential_evolution(seed, units, count):
    y, values, frame, names = generated(seed, units, count)
    gaps, errors = (values[1:] - values[0]) / values.std(axis=0), (y[1:] - y[0])[:, :10]

    def error(logs):
        system = np.vstack([(gaps * 10 ** (logs / 2)).T, np.ones(len(gaps))])
        weights = nnls(system, np.eye(count + 1)[-1], maxiter=10_000)[0]
        return np.mean((weights @ errors / weights.sum()) ** 2)

    best = differential_evolution(error, [(-6, 0)] * count, maxiter=20 * count, rng=0, polish=False)
    result = pw.fit(frame, **ROLES, predictors=names, method="adh", variance="none")
    weights = donor_weights(result).reindex(frame.unit.unique()[1:], fill_value=0.0)
    assert np.mean((weights.to_numpy() @ errors) ** 2) <= best.fun * (1 + 1e-4)


@pytest.mark.parametrize(
    "method",
    [
        {"name": "sdid", "unit_weights": "predictor_match"},
        {"name": "ascm", "unit_weights": {"name": "augmented", "base": "predictor_match"}},
        {"name": "si", "weights": "predictor_match"},
    ],
    ids=["sdid", "augmented", "si"],
)
def test_the_learner_finds_a_known_mixture_inside_other_methods(method):
    y, values, _, _ = generated(2, 12, 12)
    mixture = np.array([0.5, 0.3, 0.2])
    y[0], values[0] = mixture @ y[1:4] + 3 * (np.arange(14) >= 10), mixture @ values[1:4]
    columns = {f"p{place}": column for place, column in enumerate(values.T)}
    frame = long_frame(y, adopting(12, 14, [10]), **columns)
    options = {"predictors": list(columns), "estimands": "att", "variance": "none"}
    result = pw.fit(frame, **ROLES, method=method, **options)
    assert result.att == pytest.approx(3, abs=1e-4)
    assert len(result.table("balance")) == 12


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"predictors": []}, "need `predictors`"),
        ({"method": "sdid"}, "would ignore `predictors`"),
        ({"importance": [1, 2]}, "2 numbers for 7 predictors"),
        ({"predictors": "beer=1984..1990"}, "'beer' over 1984 to 1990 reaches into treatment"),
        ({"predictors": "beer=1970..1975"}, r"beer \(1970 to 1975\) has no values for Alabama"),
    ],
)
def test_what_cannot_work_is_refused(states, options, words):
    with pytest.raises(pw.PanelweaveError, match=words):
        fit(states, **options)
