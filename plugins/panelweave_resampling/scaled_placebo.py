"""Placebos, each judged against its own record before treatment."""

from collections.abc import Sequence

import numpy as np
from scipy import special

import panelweave as pw
from panelweave.toolkit import Floats, Rows, counted, refit_all
from panelweave_resampling.casting import cast_placebos
from panelweave_resampling.history import History, history_lengths
from panelweave_resampling.placebo import Placebo, few_controls_note
from panelweave_resampling.replicates import count_groups, lacking_note, noun
from panelweave_resampling.signs import Cast, Gaps, Shares
from panelweave_resampling.yardstick import UNLIKE, Reference, Signs, Yardstick

_LEAST_BEFORE = 0.75


class ScaledPlacebo(Placebo):
    """Placebo errors, rescaled from each placebo's noise before treatment to the real fit's.

    Treated units may be larger or noisier than the controls. It assumes that errors grow with
    noise, with distance from the controls' level and with misfit as they do among the placebos.
    For outcomes under each arm, the arm's own members are the placebos.
    """

    name = "scaled_placebo"
    offers = Placebo.offers | {pw.Trait.ONE_SIDED, pw.Trait.SCALED}

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        if pw.Trait.ARMS in estimand.needs:
            return "it serves effects on the treated only"
        if panel.labels.simultaneous:
            return "it needs periods before treatment"
        return super().objection(method, panel, estimand)

    def preference(self, fit: pw.Fit, target: pw.Target) -> float:
        return 0.0 if pw.Trait.ARMS in target.estimand.needs else 4.5

    def _for_effects(self, fit: pw.Fit, targets: Sequence[pw.Target]) -> list[pw.Inference]:
        panel = fit.panel
        placebos, every = cast_placebos(fit, self.replications)
        shares, lengths = [Shares.of(panel, target) for target in targets], history_lengths(fit)
        kinds = [Gaps.of(panel, lengths, by_unit=by_unit) for by_unit in (False, True)]
        # Gaps by cohort are enough for an estimand whose rows take their cohorts whole.
        needs = [not panel.complete or each.splits(kinds[0].spread(panel)) for each in shares]
        riders = {key: found for key in set(needs) if (found := kinds[key].target(fit))}
        asked = [*targets, *riders.values()]
        draws, notes = refit_all(fit, asked, placebos.__getitem__, len(placebos), self.name)
        gaps = {
            key: np.vstack([rider.estimates, rows])
            for (key, rider), rows in zip(riders.items(), draws[len(targets) :], strict=True)
        }
        history = History.of(fit, int(lengths.max()), panel.pattern.controls)
        cast = Cast.of(panel, history, lengths, placebos)
        notes += few_controls_note(panel)
        if history.changes.shape[1] == 0:
            notes.append(
                "One period before treatment cannot show how noisy the treated units are, so the "
                "intervals take them to be as noisy as the controls."
            )
        how = f"{self.name}, {'all ' if every else ''}{len(placebos)} assignments"
        found = []
        for each, key, rows in zip(shares, needs, draws, strict=False):
            signs, misfit = each.signs(panel, cast, kinds[key], gaps.get(key))
            # A gap before treatment is no surprise if it is of the fit's usual size there.
            least = np.fmax(_LEAST_BEFORE * misfit * each.before, history.rounding)
            found.append(
                _judge(fit, each.target, rows - each.null, signs, misfit, least, how, notes)
            )
        return found


def _judge(
    fit: pw.Fit,
    target: pw.Target,
    errors: Floats,
    signs: Signs,
    misfit: Floats,
    least: Floats,
    how: str,
    notes: list[str],
) -> pw.Inference:
    panel, estimates = fit.panel, target.estimates
    controls = count_groups(panel, panel.pattern.controls)
    yardstick = Yardstick.of(errors, signs[1:])
    scales = np.maximum(yardstick.scale(signs), least)
    scarce = np.isfinite(errors).sum(axis=0) < max(2, len(errors) / 4)
    # Scores that are all zero, as in a contrast whose signs are all zero, have no scale.
    scales[:, ~scarce] = np.where(np.isnan(scales), least, scales)[:, ~scarce]
    scales[:, scarce] = np.nan
    scores, scale = errors / scales[1:], scales[0]
    reference = Reference.of(scores, controls - 1, fit.alternative)
    usual = Reference.of(scores, controls - 1, "two-sided").critical(0.95)
    critical = reference.critical(fit.level)
    evidence = _evidence(target, signs, misfit, scales)
    return pw.Inference(
        usual * scale / special.ndtri(0.975),
        estimates - critical * scale,
        estimates + critical * scale,
        reference.p_value(estimates / scale, fit.level),
        how,
        (*notes, *lacking_note(target, scarce, "too few refits gave a value"), *_unlike(evidence)),
        scores * scale,
        widening=reference.joint(scores, fit.level) / critical,
        basis=f"Judged against {counted(len(errors), 'placebo')} drawn from "
        f"{counted(controls, f'control {noun(panel)}')}, each rescaled from its own noise before "
        "treatment to that of the treated.",
        tables=(("placebos", evidence),),
    )


def _evidence(target: pw.Target, signs: Signs, misfit: Floats, scales: Floats) -> Rows:
    """The real fit beside the placebos, in the row where it stands out the most."""

    def excess(values: Floats) -> Floats:
        return np.nan_to_num(values[0] / np.fmax.reduce(values[1:]), nan=0.0)

    row = np.maximum(excess(signs.noise), excess(scales)).argmax()
    measures = np.column_stack(
        [each[:, row] for each in (misfit, signs.noise, signs.level, scales)]
    )
    ranked = np.sort(measures[1:], axis=0)
    counts = np.isfinite(ranked).sum(axis=0)
    low, middle, high = ranked[[0 * counts, counts // 2, counts - 1], np.arange(4)]
    real = measures[0]
    return {
        "estimand": target.estimand.name,
        "measure": ["rmse_before", "noise", "level", "expected_error"],
        "treated": real,
        "placebo_lowest": low,
        "placebo_median": middle,
        "placebo_highest": high,
        "unlike": (real > UNLIKE * high) & [False, True, False, True],
    }


def _unlike(evidence: Rows) -> list[str]:
    if not evidence["unlike"].any():
        return []
    if evidence["unlike"][1]:
        times = evidence["treated"][1] / evidence["placebo_highest"][1]
        why = f"their noise and misfit before treatment are {times:.1f} times the worst placebo's"
    else:
        why = "they lie further from the controls, or from their own fit, than any placebo does"
    return [
        f"For {evidence['estimand']!r} the treated units are unlike every control: {why}. The "
        "interval is widened to match, but no placebo can check it, so it cannot be trusted. Add "
        "controls like them, or take logs of an outcome that grows with size."
    ]
