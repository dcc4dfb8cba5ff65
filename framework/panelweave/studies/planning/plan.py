"""The entry point `plan`."""

import itertools
import math
import os
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import pandas as pd

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.panel import Panel
from panelweave.data.reading import read_panel
from panelweave.data.spec import DataConfig
from panelweave.estimands.averages import Att
from panelweave.pipeline.screening import screen
from panelweave.studies.backtests import Trial
from panelweave.studies.config import PlanConfig
from panelweave.studies.metrics import run_warnings
from panelweave.studies.planning.limits import Limits
from panelweave.studies.planning.outlook import Outlook
from panelweave.studies.planning.rehearsals import LEAST_HISTORY, Rehearsals, window_starts
from panelweave.studies.planning.result import Plan
from panelweave.studies.study import Source, note_inputs, read_settings
from panelweave.variances.auto import Auto
from panelweave.variances.interface import VarianceTrait

_FEW_WINDOWS = 3


def plan(
    config: Source,
    data: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    jobs: int | None = None,
    bom: bool = False,
) -> Plan:
    """Recommend units to treat, and give the smallest effect that each set can detect.

    `data`, a frame, an array or a Panel, replaces the config's `data.path`. The other arguments
    are those of `study`.
    """
    parsed, notes = read_settings(PlanConfig, config, jobs, scheduler)
    panel = _history(parsed, data)
    limits, end = Limits.of(panel, parsed), panel.pattern.periods
    firsts = [limits.first(size) for size in parsed.size or [len(limits.forced)]]
    notes += [*panel.notes, *limits.notes, *_length_notes(end, parsed)]
    panel = attrs.evolve(panel, notes=())
    for first in firsts:
        last = Trial(limits.rows(first), end - parsed.duration[0], parsed.duration[0])
        screen(last.of(panel), parsed.method, [Att()], parsed.variance)

    folder = Plan.open_folder(out, note_inputs(parsed.to_config(), config, data), bom=bom)
    rehearsals = Rehearsals(panel, parsed, limits, folder, scheduler)
    found: list[Outlook] = []
    cells = []
    for first, duration in itertools.product(firsts, parsed.duration):
        outlooks, cell = rehearsals.outlooks(first, duration)
        if not any(outlooks):
            raise PanelweaveError(
                f"With a `size` of {len(first)}, no backtest gave an interval, so there is no test "
                f"to plan for. Change it, or the `variance`. {' '.join(run_warnings([cell]))}"
            )
        if lacking := outlooks.count(None):
            notes.append(f"Left out, as no backtest gave an interval: {counted(lacking, 'set')}.")
        found += filter(None, outlooks)
        cells.append(cell)
    found.sort(key=lambda each: each.merit)
    notes += [*run_warnings(cells), *_outlook_notes(found, parsed)]
    table = parsed.to_config()
    inputs = note_inputs(table, config, data)
    result = Plan(_summary(panel, limits, found), notes, table, cells, inputs, panel, found)
    if folder is not None:
        result.save(folder, bom=bom)
    return result


def _history(config: PlanConfig, data: Any) -> Panel:
    """The untreated panel, with a label for the arm that trials will add."""
    if VarianceTrait.DECLINES in config.variance.traits() and not isinstance(config.variance, Auto):
        raise PanelweaveError(
            f"variance: {config.variance.name!r} gives no test to plan for. Use auto."
        )
    if isinstance(data, Panel):
        config.data.refuse_options("a Panel, which has its roles", *DataConfig.model_fields)
    columns = [] if config.cost is None else [config.cost]
    panel = data if isinstance(data, Panel) else read_panel(data, config.data, columns)
    if len(treated := panel.pattern.treated):
        raise PanelweaveError(
            f"A plan takes a history without treatment, and this one treats "
            f"{panel.pattern.name(treated)}. Keep only untreated periods."
        )
    labels = attrs.evolve(panel.labels, arms=("control", "treated"))
    return attrs.evolve(panel, pattern=attrs.evolve(panel.pattern, labels=labels))


def _length_notes(periods: int, config: PlanConfig) -> Iterator[str]:
    for duration in config.duration:
        if periods < (least := 2 * duration + LEAST_HISTORY):
            raise PanelweaveError(
                f"The history is too short: it has {counted(periods, 'period')}, and backtests of "
                f"a `duration` of {duration} need {least}. Add earlier periods, or shorten it."
            )
        if periods - window_starts(periods, duration, config.windows)[0] < _FEW_WINDOWS * duration:
            yield (
                f"The history has room for fewer than {_FEW_WINDOWS} separate backtests of "
                f"{counted(duration, 'period')}, so the detectable effect is rough."
            )


def _outlook_notes(found: list[Outlook], config: PlanConfig) -> Iterator[str]:
    if any(math.isnan(each.percent) for each in found):
        yield "Percentages need positive outcomes, so sets are ranked in the outcome's own units."
    if any(math.isinf(each.detectable) for each in found):
        yield "Some intervals are unbounded too often for any effect to be detectable."
    alarms = float(found[0].power.at(np.zeros(1))[0])
    if alarms > 3 * (1 - config.level):
        yield (
            f"Errors in the backtests are large for their intervals: with no effect, the first "
            f"set's test may reject about {alarms:.0%} of the time. Try another `method` or "
            "`variance`, or other units."
        )


def _summary(panel: Panel, limits: Limits, found: list[Outlook]) -> pd.DataFrame:
    rows = []
    for each in found:
        members = list(each.rows)
        groups = np.isin(limits.groups.rows[limits.groups.starts], members)
        rows.append(
            {
                "units": panel.units[members].tolist(),
                "size": int(groups.sum()),
                "duration": each.own["duration"].iloc[0],
                "share": limits.loads["max_share"][groups].sum(),
                "cost": limits.loads["budget"][groups].sum(),
                "detectable": each.detectable,
                "detectable_percent": each.percent,
                "error_percent": each.error_percent,
            }
        )
    return pd.DataFrame(rows)
