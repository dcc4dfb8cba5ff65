"""Whether the treated units had left their course before treatment, and what would have shown."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import ClassVar, NamedTuple

import attrs
import numpy as np
import pandas as pd

import panelweave as pw
from panelweave.toolkit import Floats, content_order, p_text, thinned
from panelweave_checks import false_alarms
from panelweave_checks.departures import SHAPES, Departures, shapes
from panelweave_checks.leads import Leads
from panelweave_checks.mean_effect import MeanEffect, rough_error
from panelweave_checks.placebo_in_time import last_third_held_out
from panelweave_checks.wording import effect_writer

_TREND, _DRIFT = SHAPES.index("trend"), SHAPES.index("drift")
_MOST_ROWS_TO_REFIT = 300
_IMMATERIAL = 0.5
"""Standard errors: a trend that moves the estimate by less is one that the method allows for."""
_DRIFTED = "The estimate may include that. Add donors that moved as they did"
_ANTICIPATED = "Set `anticipation` if they knew beforehand"
_FINDINGS = {
    "trend": ("were on a trend of their own", _DRIFTED),
    "drift": ("began to drift from the donors", f"{_DRIFTED}, or set `anticipation`"),
    "dip": ("shifted in the last two periods", _ANTICIPATED),
    "jump": ("shifted in the last period", _ANTICIPATED),
    "held_out": ("left a counterfactual fitted without the last third of the history", _DRIFTED),
}


class Test(NamedTuple):
    """A row of the table `pretrend`."""

    test: str
    statistic: float
    p_value: float


class Pretrend(pw.Diagnostic):
    """Tests on held-out periods before treatment. A caution if together they reject at 5%.

    The row `held_out` tests the mean of the method's own leads over the last third of the history,
    from a fit that did not see them. The rows `trend`, `drift`, `dip` and `jump` hold the treated
    units' gaps against those of each control, held out in turn. `joint` combines these five and
    decides the verdict, and its p-value is the check's value. `wald` is the classical joint test
    of all held-out leads. It takes several more fits, so a summary leaves it out.
    """

    name = "pretrend"
    title = "Trends before treatment"
    order = 20
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "pretrend": pw.Caption(
            "Tests before treatment",
            "Whether the treated left their course before they were treated. The row `joint` "
            "allows for the number of tests above it.",
        )
    }

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        if fit.panel.labels.simultaneous:
            raise pw.PanelweaveError("It needs periods before treatment.")
        own_leads = _own_leads(refits)
        try:
            departures = Departures.of(refits.absorbing, _less_covariates(refits.with_effects))
        except pw.PanelweaveError:
            if own_leads is None:
                raise
            departures = None

        tests, p_value = list[Test](), 1.0
        if departures:
            tests += map(Test, SHAPES, departures.statistics, departures.p_values, strict=True)
            p_value = _among_all(departures.p_value, false_alarms.SHAPES)
        if own_leads:
            tests.append(own_leads)
            p_value = min(p_value, _among_all(own_leads.p_value, false_alarms.EARLIER_START))
        tests.append(Test("joint", max(abs(test.statistic) for test in tests), p_value))
        if not refits.quick:
            with suppress(pw.PanelweaveError):
                tests.append(Test("wald", *Leads.of(refits).wald()))
        diagnosis = _judge(refits, departures, own_leads, f"p {_equals(p_text(p_value))}")
        return attrs.evolve(diagnosis, value=p_value, tables={"pretrend": pd.DataFrame(tests)})


def _own_leads(refits: pw.Refitter) -> Test | None:
    """The test of the method's own held-out leads, if it can be run and has an interval."""
    with suppress(pw.PanelweaveError):
        if (row := last_third_held_out(refits))["se"] > 0:
            return Test("held_out", row["estimate"] / row["se"], row["p_value"])
    return None


def _among_all(p_value: float, level: float) -> float:
    """A p-value adjusted by Šidák's rule, for a test that has this share of the false alarms."""
    exponent = math.log1p(-false_alarms.PRETREND) / math.log1p(-level)
    return float(1 - (1 - min(p_value, 1.0)) ** exponent)


def _less_covariates(fit: pw.Fit) -> Floats:
    panel, patch = fit.panel, fit.counterfactual.patches[0]
    if patch.coefficients is None:
        return panel.y
    return panel.y - patch.explained(panel, *map(np.arange, panel.y.shape))


def _judge(
    refits: pw.Refitter, departures: Departures | None, own_leads: Test | None, evidence: str
) -> pw.Diagnosis:
    own_alarm = own_leads is not None and own_leads.p_value < false_alarms.EARLIER_START
    if departures and departures.p_value < false_alarms.SHAPES:
        shape = int(np.abs(departures.statistics).argmax())
        if shape == _TREND and not own_alarm and (why := _allowed(refits, departures, own_leads)):
            detail = f"The treated were on a trend of their own ({evidence}), but {why}."
            return pw.Diagnosis("unclear", detail=detail)
        return _caution(SHAPES[shape], evidence)
    if own_alarm:
        return _caution("held_out", evidence)
    if departures is None:
        detail = f"Too few controls or periods for more than the earlier fake start ({evidence})."
        return pw.Diagnosis("unclear", detail=detail)
    if departures.p_value < 2 * false_alarms.SHAPES:
        finding = _FINDINGS[SHAPES[np.abs(departures.statistics).argmax()]][0]
        detail = f"There is a sign that the treated {finding}, too weak for a caution ({evidence})."
        return pw.Diagnosis("unclear", detail=detail)

    likely = departures.critical(false_alarms.SHAPES) + false_alarms.POWER_MARGIN
    sizes = {shape: departures.size_for(shape, likely) for shape in (_TREND, _DRIFT)}
    effect, visible = MeanEffect.of(refits), float(np.fmax.reduce(_biases(refits, sizes)))
    detail = f"No sign that the treated left the donors' course ({evidence})."
    if math.isnan(visible):
        detail += " How large a bias would have shown is not known."
        return pw.Diagnosis("unclear", detail=detail)
    bias = effect_writer(refits.fit, [visible], effect.se)(visible)
    detail += f" A trend or drift that biased the estimate by {bias} would probably have shown"
    if effect.could_be(visible):
        return pw.Diagnosis("unclear", detail=f"{detail}, but the estimate is no larger than that.")
    return pw.Diagnosis("ok", detail=f"{detail}.")


def _allowed(refits: pw.Refitter, departures: Departures, own_leads: Test | None) -> str:
    """Why a trend need not bias a method that matches trends; nothing if it may."""
    follows = own_leads is not None and abs(own_leads.statistic) < 1
    if follows and departures.p_value > false_alarms.EARLIER_START:
        return "the method follows it in periods that it did not see"
    se = np.fmin(MeanEffect.of(refits).se, rough_error(refits))
    (bias,) = _biases(refits, {_TREND: -departures.size(_TREND)})
    if bias < _IMMATERIAL * se:
        write = effect_writer(refits.fit, [bias], se)
        return f"the method allows for it: without it the estimate moves by only {write(bias)}"
    return ""


def _equals(p_value: str) -> str:
    return p_value.replace("<", "< ") if "<" in p_value else f"= {p_value}"


def _caution(test: str, evidence: str) -> pw.Diagnosis:
    finding, advice = _FINDINGS[test]
    detail = f"Before treatment, the treated {finding} ({evidence}). {advice}."
    headline = f"Caution: before treatment, the treated {finding}."
    return pw.Diagnosis("caution", detail=detail, headline=headline)


def _biases(refits: pw.Refitter, sizes: Mapping[int, float]) -> list[float]:
    """How far the estimate moves if departures of these shapes and sizes are added, one by one."""
    fit, onsets = refits.with_effects, refits.absorbing.pattern.adoption
    panel, periods = fit.panel, fit.panel.pattern.periods
    if len(onsets) > 2 * _MOST_ROWS_TO_REFIT:
        order = content_order(panel)
        sides = order[onsets[order] < periods], order[onsets[order] == periods]
        rows = np.sort(np.concatenate([thinned(side, _MOST_ROWS_TO_REFIT) for side in sides]))
        panel, onsets = panel.take(rows), onsets[rows]

    def estimate(other: pw.Panel) -> float:
        with suppress(pw.PanelweaveError):
            return float(fit.repeat(other, [refits.att])[0][0])
        return math.nan

    baseline = refits.att.estimates[0] if panel is fit.panel else estimate(panel)
    biases = []
    for shape, size in sizes.items():
        outcomes = panel.outcomes.copy()
        for onset in np.unique(onsets[onsets < periods]).tolist():
            departure = shapes(onset, periods)[shape]
            # The level before treatment stays, for methods that have no intercept.
            outcomes[0, onsets == onset] += size * (departure - departure[: max(onset, 1)].mean())
        biases.append(abs(estimate(panel.with_outcomes(outcomes)) - baseline))
    return biases
