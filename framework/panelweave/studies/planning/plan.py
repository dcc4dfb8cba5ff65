"""The entry point `plan`."""

import itertools
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.estimands.averages import Arm, Att
from panelweave.pipeline.screening import screen
from panelweave.studies.metrics import run_warnings
from panelweave.studies.planning.backtesting import Backtester
from panelweave.studies.planning.config import ARM_NAMES, PlanConfig
from panelweave.studies.planning.constraints import Constraints
from panelweave.studies.planning.expected_power import Recommendation
from panelweave.studies.planning.result import Plan
from panelweave.studies.planning.summary import summary_table
from panelweave.studies.planning.windows import LEAST_HISTORY, Window, window_starts
from panelweave.studies.study import Source, note_inputs, panel_of, read_settings

_FEW_WINDOWS = 3
_UNEQUAL_ARMS = 1.5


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

    Parameters
    ----------
    config
        A TOML, YAML or JSON file, or a table. It needs `data`, an untreated history, with `size`
        and `duration`. With `arms` it plans a comparison of several treatments, and with
        `assumed_return` it gives the budget that is needed.
    data
        A table, array or `Panel` to use in place of the config's `data.path`.
    out
        A folder for the report, the tables and the first set's analysis. The backtests are
        stored there too, so an interrupted plan resumes.
    scheduler
        A Dask client or address to run the backtests on.
    jobs
        How many local processes to use, in place of the config's `jobs`.
    bom
        Start the CSV files in `out` with the byte-order mark that Excel needs.

    Returns
    -------
    Plan
        Its `summary` has a row for each recommended set, best first.

    Examples
    --------
    >>> import panelweave as pw
    >>> history = pw.demo_data().query("week <= 28")
    >>> roles = {"unit": "store", "time": "week", "outcome": "sales"}
    >>> config = {"data": roles, "size": 3, "duration": 4, "arms": 2, "method": "did"}
    >>> plan = pw.plan(config, history)
    >>> plan.summary["arm"].tolist(), plan.summary["size"].tolist()
    (['A', 'B'], [3, 3])
    """
    parsed, notes = read_settings(PlanConfig, config, jobs, scheduler)
    panel = _history(parsed, data)
    constraints, end = Constraints.of(panel, parsed), panel.pattern.periods
    sizes: Sequence[int | None] = parsed.size or (None,)
    firsts = [constraints.first(size, parsed.arms) for size in sizes]
    notes += [*panel.notes, *constraints.notes, *_length_notes(end, parsed)]
    panel = attrs.evolve(panel, notes=())
    for first in firsts:
        assignment = tuple(map(constraints.rows, np.split(first, parsed.arms)))
        last = Window(assignment, (0,), end - parsed.duration[0], parsed.duration[0])
        screen(
            last.of(panel), parsed.method, [Arm() if parsed.arms > 1 else Att()], parsed.variance
        )

    folder = Plan.open_folder(out, note_inputs(parsed.to_config(), config, data), bom=bom)
    backtester = Backtester(panel, parsed, constraints, folder, scheduler)
    recommended: list[Recommendation] = []
    cells = []
    for first, duration in itertools.product(firsts, parsed.duration):
        best, cell = backtester.recommend(first, duration)
        if not any(best):
            raise PanelweaveError(
                f"With a `size` of {len(first) // parsed.arms}, no backtest gave an interval, so "
                "there is no test to plan for. Change it, or the `variance`. "
                + " ".join(run_warnings([cell]))
            )
        if lacking := best.count(None):
            text = f"Left out, as no backtest gave an interval: {counted(lacking, 'set')}."
            notes.append(Note("sets_without_interval", text))
        recommended += filter(None, best)
        cells.append(cell)
    recommended.sort(key=lambda recommendation: recommendation.sort_key)
    notes += [*run_warnings(cells), *_power_notes(recommended, parsed)]
    table = parsed.to_config()
    inputs = note_inputs(table, config, data)
    summary = summary_table(panel, constraints, recommended, parsed)
    result = Plan(summary, notes, table, cells, inputs, panel, recommended)
    if folder is not None:
        result.save(folder, bom=bom)
    return result


def _history(config: PlanConfig, data: Any) -> Panel:
    """The untreated panel, with labels for the arms that backtests will add."""
    if not config.variance.gives_intervals:
        raise PanelweaveError(
            f"variance: {config.variance.name!r} gives no test to plan for. Use auto."
        )
    panel = panel_of(data, config.data, [] if config.cost is None else [config.cost])
    if len(treated := panel.pattern.treated):
        raise PanelweaveError(
            f"A plan takes a history without treatment, and this one treats "
            f"{panel.pattern.name(treated)}. Keep only untreated periods."
        )
    arms = ARM_NAMES[: config.arms] if config.arms > 1 else ["treated"]
    labels = attrs.evolve(panel.labels, arms=("control", *arms))
    return attrs.evolve(panel, pattern=attrs.evolve(panel.pattern, labels=labels))


def _length_notes(periods: int, config: PlanConfig) -> Iterator[str]:
    for duration in config.duration:
        if periods < (least := 2 * duration + LEAST_HISTORY):
            raise PanelweaveError(
                f"The history is too short: it has {counted(periods, 'period')}, and backtests of "
                f"a `duration` of {duration} need {least}. Add earlier periods, or shorten it."
            )
        if periods - window_starts(periods, duration, config.windows)[0] < _FEW_WINDOWS * duration:
            yield Note(
                "few_backtests",
                f"The history has room for fewer than {_FEW_WINDOWS} separate backtests of "
                f"{counted(duration, 'period')}, so the detectable effect is rough.",
            )


def _power_notes(recommended: list[Recommendation], config: PlanConfig) -> Iterator[str]:
    tests = [test for design in recommended for test in (*design.effects, *design.differences)]
    if any(math.isnan(test.percent) for test in tests):
        text = "Percentages need positive outcomes, so sets are ranked in the outcome's own units."
        yield Note("no_percent", text)
    if any(math.isinf(test.detectable) for test in tests):
        text = "Some intervals are unbounded too often for any effect to be detectable."
        yield Note("nothing_detectable", text)
    best = recommended[0]
    alarms = max(test.power.at(np.zeros(1))[0] for test in (*best.effects, *best.differences))
    if alarms > 3 * (1 - config.level):
        yield Note(
            "plan_false_alarms",
            f"Errors in the backtests are large for their intervals: with no effect, the first "
            f"set's test may reject about {alarms:.0%} of the time. Try another `method` or "
            "`variance`, or other units.",
        )
    levels = [test.baseline for test in best.effects]
    if 0 < _UNEQUAL_ARMS * min(levels) < max(levels):
        yield Note(
            "arms_unequal",
            f"In the first design, one arm's mean outcome is {max(levels) / min(levels):.1f} times "
            "another's, so equal percent effects would differ. Raise `size`, loosen the "
            'constraints, or set `transform = "log"`.',
        )
