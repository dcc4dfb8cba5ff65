"""Parts that each break one clause of the contract, most by a trait that they do not honour."""

import threading

import attrs
import numpy as np
import pandas as pd
import pydantic

import panelweave as pw
from panelweave import toolkit


def offering(base, *traits):
    """A part that claims traits beyond what its code does."""
    if isinstance(base, tuple):
        base = type(getattr(pw, base[0]).build(base[1]))
    claims = {"name": "claiming", "traits": lambda part: base.traits(part) | set(traits)}
    return type("Claiming", (base,), {**claims, "__module__": __name__})


class Even(pw.WeightLearner):
    name = "even"

    def learn(self, problem):
        return pw.Weights(self.scores(problem) + np.zeros((1, problem.targets.shape[1])))

    def scores(self, problem):
        return np.full((problem.donors.shape[1], 1), 1 / problem.donors.shape[1])


def shares(values):
    return (values / values.sum())[:, None]


class Short(Even):
    def scores(self, problem):
        return super().scores(problem)[1:]


class Random(Even):
    def scores(self, problem):
        return shares(np.random.default_rng().random(problem.donors.shape[1]))


class Scribbling(Even):
    def scores(self, problem):
        problem.targets[0] = 0
        return super().scores(problem)


class Unpicklable(Even):
    _hook = pydantic.PrivateAttr(default_factory=threading.Lock)


class Drifting(Even):
    size: int = 1

    def to_config(self):
        return {"name": self.name, "size": self.size + 1}


class Positional(Even):
    def scores(self, problem):
        return shares(np.arange(problem.donors.shape[1]))


class Doubled(Even):
    def scores(self, problem):
        return 2 * super().scores(problem)


class Levelled(Even):
    def scores(self, problem):
        return shares(problem.donors.mean(axis=0))


class Signed(Even):
    offers = frozenset({"convex"})

    def scores(self, problem):
        return super().scores(problem) + np.resize([1, -1], (problem.donors.shape[1], 1))


class Sloppy(pw.SubspaceEstimator):
    name = "sloppy"
    offers = frozenset({"truncates", "holes"})

    def estimate(self, matrix, observed, rank):
        left, values, right = np.linalg.svd(matrix)
        return pw.Subspace(left[:, :1] * 2, values[:1] / 2, right[:1].T, values, "given")


class Greedy(pw.MaskReducer):
    name = "greedy"

    def reduce(self, pattern):
        rows = np.flatnonzero(pattern.adoption == 24)
        donors = np.flatnonzero(pattern.adoption > 24)
        return pw.Reduction((pw.Block(rows, np.arange(24, 30), donors, np.arange(24)),))


class Peeking(pw.Method):
    name = "peeking"

    def fit(self, panel, request):
        blocks = pw.MaskReducer.build("never_treated")(panel.pattern).blocks
        return pw.Counterfactual(tuple(pw.Patch(b, panel.y[b.rows], np.eye(30)) for b in blocks))


class Unshocked(pw.Method):
    """Claims period effects, and carries each unit's last outcome forward."""

    name = "unshocked"
    offers = frozenset({"effects", "additive"})

    def fit(self, panel, request):
        blocks = pw.MaskReducer.build("never_treated")(panel.pattern).blocks
        flat = np.ones((panel.pattern.periods, 1))
        last = [panel.y[block.rows, block.anchors[-1]][:, None] for block in blocks]
        return pw.Counterfactual(
            tuple(map(pw.Patch, blocks, last, [flat] * len(blocks), strict=True))
        )


class Muddled(pw.VarianceEstimator):
    name = "muddled"

    def infer(self, fit, targets):
        found = [
            pw.Inference.from_se(t.estimates, t.estimates / 9, 0.95, "muddle") for t in targets
        ]
        return [attrs.evolve(each, p_value=each.p_value + 0.5) for each in found]


class Misspelt(Even):
    offers = frozenset({"convx", "my_own_trait"})


class Penalised(Even):
    """Weights by nearness, flattened by the penalty."""

    def scores(self, problem):
        gaps = ((problem.donors - problem.targets[:, :1]) ** 2).mean(axis=0)
        return shares(np.exp(np.sin(9 * gaps) / (0.1 + (problem.penalty or 0))))


class Backwards(Even):
    """The weights that would suit the opposite of the targets."""

    def learn(self, problem):
        opposite = attrs.evolve(problem, targets=20 - problem.targets)
        return pw.WeightLearner.build("simplex")(opposite)


class IgnoringCounts(Even):
    offers = frozenset({"batched", "stacks"})

    def learn_together(self, problem, counts, of_donors):
        return np.full((len(counts), problem.donors.shape[-1]), 1 / problem.donors.shape[-1])


class ZeroFilling(Even):
    offers = frozenset({"holes"})

    def filled(self, panel, offsets=0):
        return panel.with_outcomes(np.nan_to_num(panel.outcomes)), ()


class PooledMean(pw.Forecaster):
    name = "pooled_mean"

    def forecast(self, series, horizon, cycle):
        return pw.Forecast(
            np.full((horizon, series.shape[1]), np.nan_to_num(series, nan=-9).mean())
        )


class NegativeVariance(PooledMean):
    offers = frozenset({"linearised"})

    def forecast(self, series, horizon, cycle):
        mean = super().forecast(series, horizon, cycle).mean
        wrong = -np.ones((horizon, 1, 1)) * np.eye(series.shape[1])
        return pw.Forecast(mean, wrong, estimation=wrong, sensitivity=wrong[..., None])


class LargestCohort(pw.MaskReducer):
    name = "largest_cohort"

    def reduce(self, pattern):
        blocks = toolkit.cohort_blocks(pattern, later_donors=False).blocks
        return pw.Reduction((max(blocks, key=lambda block: len(block.rows)),))


class FirstSpell(pw.MaskReducer):
    name = "first_spell"
    offers = frozenset({"reversal"})

    def reduce(self, pattern):
        start = pattern.adoption.min()
        rows, columns = np.flatnonzero(pattern.adoption == start), np.array([start])
        return pw.Reduction((pw.Block(rows, columns, pattern.controls, np.arange(start)),))


class ControlOnly(FirstSpell):
    offers = frozenset({"arms"})

    def reduce_arms(self, pattern):
        return self.reduce(pattern)


class DonorMean(pw.Method):
    """The donors' mean in each cohort's first period, with holes as a large number."""

    name = "donor_mean"

    def fit(self, panel, request):
        patches, outcomes = [], np.nan_to_num(panel.y, nan=999)
        for block in toolkit.cohort_blocks(panel.pattern, later_donors=False).blocks:
            path = np.median(outcomes[block.donors], axis=0) + outcomes[block.donors].mean(axis=0)
            first = attrs.evolve(block, columns=block.columns[:2])
            patches.append(pw.Patch(first, np.full((len(block.rows), 1), 0.5), path[:, None]))
        return pw.Counterfactual(tuple(patches))


class OwnForecasts(DonorMean):
    def fit(self, panel, request):
        fitted = super().fit(panel, request)
        block = attrs.evolve(fitted.patches[0].block, columns=np.array([30, 31]))
        forecast = pw.Patch(block, np.ones((len(block.rows), 1)), np.ones((32, 1)))
        return attrs.evolve(fitted, forecasts=(forecast,))


class StaleBatches(DonorMean):
    offers = frozenset({"effects", "batched", "stacks"})

    def fit_together(self, panel, original, recounts):
        count = len(recounts.counts)
        return [
            (np.stack([p.left] * count), np.stack([p.right] * count), np.ones(count, bool))
            for p in original.patches
        ]


class Constant(pw.VarianceEstimator):
    name = "constant"

    replications: int = 10

    def infer(self, fit, targets):
        return [
            pw.Inference.from_se(t.estimates, t.estimates * 0 + 1, 0.95, "one") for t in targets
        ]


class Proportional(Constant):
    def infer(self, fit, targets):
        return [pw.Inference.from_se(t.estimates, abs(t.estimates), 0.95, "one") for t in targets]


class HalfDeclined(Constant):
    offers = frozenset({"declines"})

    def infer(self, fit, targets):
        return [attrs.evolve(given, se=given.se * np.nan) for given in super().infer(fit, targets)]


class Wordless(pw.Diagnostic):
    name = "wordless"

    def diagnose(self, fit, refits):
        return pw.Diagnosis("ok", fit.panel.y[0, 0])


class Blank(pw.Plot):
    name = "blank"

    def rows(self, result):
        return pd.DataFrame({"live": [result.can_refit]})

    def draw(self, result, rows, canvas):
        canvas.axes()


class Empty(pw.Method):
    name = "empty"

    def fit(self, panel, request):
        return pw.Counterfactual()


class NoForecasts(DonorMean):
    offers = frozenset({"effects", "forecasts"})


ATT, SDID = ("Estimand", "att"), ("Method", "sdid")
BY_CHECK = {
    "spells_its_traits_right": Misspelt,
    "gives_finite_results_of_the_right_shape": Short,
    "is_repeatable": Random,
    "leaves_its_inputs_untouched": Scribbling,
    "survives_pickling": Unpicklable,
    "survives_a_config_round_trip": Drifting,
    "ignores_the_order_of_units": Positional,
    "sums_to_one_when_asked": Doubled,
    "is_unnormalised_as_declared": offering(Even, "unnormalised"),
    "ignores_levels_when_asked_for_an_intercept": Levelled,
    "stays_on_the_simplex": Signed,
    "ignores_the_outcomes": offering(Levelled, "preset"),
    "follows_the_donors_names": offering(Even, "by_label"),
    "minimises_the_objective": offering(Backwards, "minimises"),
    "ignores_the_penalty": offering(Penalised, "unpenalised"),
    "is_a_regression_with_its_inverse": offering(Even, "linear"),
    "fills_holes_from_its_model": ZeroFilling,
    "weighs_periods_by_their_dates": offering(Even, "periods"),
    "reads_the_units_characteristics": [offering(Even, "baseline"), offering(Even, "predictors")],
    "solves_a_batch_as_it_solves_each_resample": [IgnoringCounts, offering(Even, "batched")],
    "solves_a_stack_as_it_solves_each_resample": IgnoringCounts,
    "has_orthonormal_factors": Sloppy,
    "equals_the_truncated_svd": Sloppy,
    "looks_past_holes": Sloppy,
    "forecasts_past_unknown_rows": offering(PooledMean, "gaps"),
    "gives_the_variances_of_its_errors": NegativeVariance,
    "continues_a_trend": offering(PooledMean, "trend"),
    "refuses_without_a_cycle": offering(PooledMean, "seasonal"),
    "forecasts_each_series_from_its_own_past": offering(PooledMean, "separate"),
    "keeps_treated_cells_out_of_its_anchors": Greedy,
    "cuts_blocks_for_later_spells": FirstSpell,
    "cuts_blocks_around_holes": offering(LargestCohort, "holes"),
    "cuts_a_block_for_every_arm": ControlOnly,
    "treats_each_cohort_on_its_own": offering(("MaskReducer", "not_yet_treated"), "cohorts"),
    "ignores_how_many_units_share_a_path": offering(LargestCohort, "by_path"),
    "gives_the_patches_that_it_offers": [Empty, offering(DonorMean, "arms"), NoForecasts],
    "keeps_treated_outcomes_out_of_the_counterfactual": Peeking,
    "reads_treated_outcomes_as_declared": offering(DonorMean, "reads_treated"),
    "leaves_its_forecasts_to_the_framework": OwnForecasts,
    "reads_the_other_outcomes": offering(DonorMean, "layers"),
    "reads_the_columns_that_it_takes": [
        offering(DonorMean, role) for role in ("covariates", "baseline", "predictors")
    ],
    "models_later_spells": offering(DonorMean, "reversal"),
    "takes_missing_cells": offering(DonorMean, "holes"),
    "takes_units_under_two_arms_at_once": offering(Unshocked, "simultaneous"),
    "is_a_double_difference": offering(DonorMean, "double_difference"),
    "is_linear_in_the_outcomes": offering(SDID, "preset"),
    "keeps_the_inverse_of_its_regression": offering(SDID, "linear"),
    "refits_a_batch_as_it_refits_each_resample": [StaleBatches, offering(DonorMean, "batched")],
    "reads_each_resamples_own_outcomes": StaleBatches,
    "gives_the_known_answers": [
        Unshocked,
        *(offering(DonorMean, m) for m in ("low_rank", "mixtures")),
    ],
    "has_intervals_that_agree_with_its_p_values": Muddled,
    "declines_whole_rows_or_none": HalfDeclined,
    "reads_the_clusters": offering(Constant, "clusters"),
    "tests_the_side_that_is_asked_for": offering(Constant, "one_sided"),
    "ignores_the_outcomes_under_treatment": offering(Proportional, "placebos"),
    "widens_for_noisier_treated_units": offering(Constant, "scaled"),
    "refits_as_often_as_it_is_told": offering(Constant, "refits"),
    "chooses_another_variance": offering(Constant, "chooses"),
    "has_one_unit_in_each_row": offering(ATT, "per_unit"),
    "labels_rows_that_have_no_number": offering(ATT, "full_grid"),
    "has_several_rows_for_a_band": offering(ATT, "bands"),
    "has_rows_around_a_spell": offering(ATT, "margins"),
    "has_a_finish": offering(ATT, "derived"),
    "is_no_plain_mean": offering(ATT, "weighted"),
    "keeps_the_arms_apart": offering(ATT, "by_arm"),
    "reads_the_held_out_leads": offering(ATT, "leads"),
    "cancels_an_effect_that_all_units_share": offering(ATT, "compares"),
    "explains_its_verdict": Wordless,
    "says_the_same_for_any_order_of_units": Wordless,
    "draws_on_its_canvas": Blank,
    "draws_a_loaded_result_alike": Blank,
}
