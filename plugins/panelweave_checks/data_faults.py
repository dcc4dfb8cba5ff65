"""A screen of the data for faults, with the estimate that is left without them."""

import json
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

import panelweave as pw
from panelweave.toolkit import Index, counted, label_text, listing, span, without_donors
from panelweave_checks.faults import Fault, find_faults
from panelweave_checks.mean_effect import MeanEffect, rough_error
from panelweave_checks.outages import OUTAGE_SHARE, OUTAGE_UNITS
from panelweave_checks.wording import effect_writer

_MOVED, _MOVED_BY_GROSS = 1.0, 0.25
"""Standard errors by which a jump, and a gross fault, must move the estimate for a caution."""
_WIDENED = 2.0
"""Gross faults that widen the interval so many times earn a caution wherever the estimate lies."""
_MOST_NAMED, _MOST_TO_SET = 3, 12


class Screen(NamedTuple):
    """All the `faults` seen, and what to leave out: `periods` of outage, and `single` faults."""

    faults: list[Fault]
    periods: Index
    single: list[Fault]

    @classmethod
    def of(cls, refits: pw.Refitter) -> Screen:
        return refits.cached("screen", lambda: cls._of(refits))

    @classmethod
    def _of(cls, refits: pw.Refitter) -> Screen:
        fit, panel = refits.with_effects, refits.absorbing
        is_donor, end = np.zeros(len(panel.y), bool), 0
        for patch in fit.counterfactual.patches:
            is_donor[patch.block.donors], end = True, max(end, int(patch.block.columns[-1]) + 1)
        is_donor[panel.pattern.controls] = True
        faults = find_faults(panel, is_donor.nonzero()[0], end)

        hit = np.zeros(end, np.intp)
        for fault in faults:
            hit[fault.columns] += fault.gross and not fault.treated
        exposed = np.array([(panel.pattern.adoption[is_donor] > at).sum() for at in range(end)])
        outage = hit >= np.maximum(OUTAGE_SHARE * exposed, OUTAGE_UNITS)
        if outage[panel.pattern.adoption.min() :].all():
            outage[:] = False  # No period would be left, so the units have to go.
        single = [
            fault for fault in faults if not fault.ambiguous and not outage[fault.columns].all()
        ]
        # Beside a gross fault, ordinary jumps would only blur what it did.
        if outage.any() or any(fault.gross for fault in single):
            single = [fault for fault in single if fault.gross]
        return cls(faults, outage.nonzero()[0], single)

    @property
    def leaves_out(self) -> bool:
        return bool(len(self.periods) or self.single)

    @property
    def gross(self) -> bool:
        """Whether what is left out is hardly ever real."""
        return bool(len(self.periods)) or any(fault.gross for fault in self.single)

    @property
    def in_outage(self) -> list[Fault]:
        """The donors' faults that fall in the periods of outage."""
        outage = set(self.periods.tolist())
        return [
            fault
            for fault in self.faults
            if not fault.treated and outage & set(fault.columns.tolist())
        ]

    def cleaned(self, panel: pw.Panel) -> pw.Panel:
        """The panel without the faulty donors, the treated units' faulty cells and the outages."""
        donors = np.array([fault.row for fault in self.single if not fault.treated], np.intp)
        panel = without_donors(panel, donors)
        if own := [fault for fault in self.single if fault.treated]:
            outcomes = panel.outcomes.copy()
            for fault in own:
                outcomes[0, fault.row, fault.columns] = np.nan
            panel = panel.with_outcomes(outcomes)
        kept = np.setdiff1d(np.arange(panel.pattern.periods), self.periods)
        return panel.during(kept) if len(self.periods) else panel


def effect_without_faults(refits: pw.Refitter) -> tuple[float, pw.Inference]:
    """The mean effect and its inference without the suspect cells."""
    panel = Screen.of(refits).cleaned(refits.with_effects.panel)
    target, inference = refits.mean_on("without faults", panel)
    return float(target.estimates[0]), inference


class DataFaults(pw.Diagnostic):
    """Units that jump, spike, stop or fall to zero. A caution if that changes the answer.

    The value is how far the estimate moves without them. It is judged by the standard error of
    the fit without them, since a fault inflates that of the fit with it. Nothing is dropped.
    """

    name = "data_faults"
    title = "Faults in the data"
    order = 10
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "data_faults": pw.Caption(
            "Suspect cells", "Where a unit left its own course and the donors', the largest first."
        )
    }

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        if fit.panel.labels.simultaneous:
            raise pw.PanelweaveError("It needs periods before treatment.")
        screen, panel = Screen.of(refits), refits.with_effects.panel
        tables = {"data_faults": _table(panel, screen.faults)}
        doubts = [fault for fault in screen.faults if fault.ambiguous]
        doubt = f"{_capital(_named(panel, doubts))}, which may be an effect or a fault."
        doubt = doubt if doubts else ""
        if not screen.leaves_out:
            clean = "No donor jumps, spikes, stops or falls to zero after the start."
            return pw.Diagnosis("unclear" if doubts else "ok", 0.0, doubt or clean, tables)

        seen, advice = _findings(panel, screen), _advice(panel, screen)
        try:
            estimate, inference = effect_without_faults(refits)
        except pw.PanelweaveError as refusal:
            detail = f"{_capital(seen)}. There is no estimate without that: {refusal}"
            if not screen.gross:
                return pw.Diagnosis("unclear", detail=detail, tables=tables)
            return pw.Diagnosis("caution", math.nan, detail, tables, headline=f"Caution: {seen}.")
        effect, se = MeanEffect.of(refits), float(inference.se[0])
        error = se if se > 0 else rough_error(refits)
        change, write = estimate - effect.estimate, effect_writer(fit, [estimate], error)
        interval = span(inference.lower[0], inference.upper[0], write)
        without = f"Without that the effect is {write(estimate)}"
        detail = f"{_capital(seen)}. {without}" + f" ({interval})" * bool(interval)

        rounding = 1e-9 * abs(effect.estimate)
        bar = np.fmax((_MOVED_BY_GROSS if screen.gross else _MOVED) * error, rounding)
        moved = abs(change) > bar
        widened = screen.gross and effect.se > _WIDENED * se + rounding
        if not (moved or widened or len(screen.periods)):
            detail = f"{detail}, much the same. {doubt}".strip()
            return pw.Diagnosis(
                "unclear" if doubts or screen.gross else "ok", change, detail, tables
            )
        detail += f", not {write(effect.estimate)}" * bool(moved)
        detail += ", with a much narrower interval" * bool(widened and not moved)
        headline = f"Caution: {seen}. {without}."
        detail = f"{detail}. If it is no real change, {advice}. {doubt}".strip()
        return pw.Diagnosis("caution", change, detail, tables, headline=headline)


def _table(panel: pw.Panel, faults: list[Fault]) -> pd.DataFrame:
    rows = np.array([fault.row for fault in faults], np.intp)
    first, last = (np.array([fault.columns[at] for fault in faults], np.intp) for at in (0, -1))
    return pd.DataFrame(
        {
            "unit": panel.units[rows],
            "treated": np.array([fault.treated for fault in faults], bool),
            "fault": [fault.kind for fault in faults],
            "first": panel.labels.periods[first],
            "last": panel.labels.periods[last],
            "value": panel.labels.natural(panel.y[rows, first]),
        }
    )


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _when(panel: pw.Panel, columns: Index) -> str:
    first, last = map(label_text, panel.labels.periods[columns[[0, -1]]])
    if len(columns) == 1:
        return f"in period {first}"
    if columns[-1] - columns[0] >= len(columns):
        return f"in periods {listing(map(label_text, panel.labels.periods[columns]), _MOST_NAMED)}"
    return f"from period {first}" + f" to {last}" * bool(columns[-1] < panel.pattern.periods - 1)


def _named(panel: pw.Panel, faults: list[Fault]) -> str:
    """'donor 28 falls to zero from period 86; treated unit Utah spikes in period 1990'."""
    phrases = [
        f"{'treated unit' if fault.treated else 'donor'} {label_text(panel.units[fault.row])} "
        f"{fault.kind} {_when(panel, fault.columns)}"
        for fault in faults[:_MOST_NAMED]
    ]
    if (rest := len(faults) - _MOST_NAMED) > 0:
        phrases.append(f"the table `data_faults` has {rest:,} more")
    return "; ".join(phrases)


def _findings(panel: pw.Panel, screen: Screen) -> str:
    findings = [_named(panel, screen.single)]
    if hit := screen.in_outage:
        names = listing((label_text(panel.units[fault.row]) for fault in hit), _MOST_NAMED)
        when = _when(panel, screen.periods)
        findings.insert(0, f"an outage seems to hit {counted(len(hit), 'donor')} {when} ({names})")
    return "; ".join(filter(None, findings))


def _advice(panel: pw.Panel, screen: Screen) -> str:
    """What to set, to get the estimate without the faults."""
    steps, periods = [], panel.labels.periods
    if len(outage := screen.periods):
        if outage[0] + len(outage) == len(periods):
            steps.append(f"set `periods = {_setting(periods[[0, outage[0] - 1]])}`")
        elif all(fault.kind == "falls to zero" for fault in screen.in_outage):
            steps.append("drop those periods' rows, or set `na_values = [0]`")
        else:
            steps.append("drop those periods' rows")
    donors = [fault.row for fault in screen.single if not fault.treated]
    if len(donors) > _MOST_TO_SET:
        steps.append("list those donors in `exclude_donors`")
    elif donors:
        barred = np.append((~panel.pattern.eligible).nonzero()[0], donors)
        if len(barred) > _MOST_TO_SET:
            steps.append(f"add {_setting(panel.units[donors])} to `exclude_donors`")
        else:
            steps.append(f"set `exclude_donors = {_setting(panel.units[barred])}`")
    if any(fault.treated for fault in screen.single):
        steps.append("correct the treated unit's values or leave them empty")
    return ", and ".join(steps)


def _setting(labels: Iterable[Any]) -> str:
    """Labels as a list in a config or in Python."""
    items = (
        label_text(label)
        if isinstance(label, Real)
        else json.dumps(label_text(label), ensure_ascii=False)
        for label in labels
    )
    return f"[{', '.join(items)}]"
