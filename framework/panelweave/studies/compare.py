"""The entry point `compare`."""

import os
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import special

from panelweave.core.errors import counted
from panelweave.core.panel import Panel
from panelweave.data.reading import read_panel
from panelweave.parts.component import reading_format
from panelweave.studies import metrics
from panelweave.studies.backtests import Observed, blinded, choose_backtest
from panelweave.studies.config import CompareConfig
from panelweave.studies.default_methods import default_methods
from panelweave.studies.design import Design
from panelweave.studies.entries import DesignEntry, Heading, MethodEntry, method_entries
from panelweave.studies.power import margins
from panelweave.studies.result import Comparison
from panelweave.studies.runner import Cell, run_cells
from panelweave.studies.study import Source, note_inputs, read_settings, resolved
from panelweave.variances.interface import VarianceTrait

_FEW_BACKTESTS = 20
_REAL = ("estimate", "se", "lower", "upper")
_CLEARLY = 0.01
# Intervals inside backtests are nearly all the work, so the wide default set gets fewer.
_SURVEY = {"intervals": 20, "refits": 20}
_SHORTLIST = {"refits": 50}


def compare(
    config: Source,
    data: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    jobs: int | None = None,
    bom: bool = False,
) -> Comparison:
    """Rank methods by placebo backtests on one data set, and give each one's real estimate.

    `data`, a frame, an array or a Panel, replaces the config's `data.path`. The other arguments
    are those of `study`.
    """
    parsed, notes = read_settings(CompareConfig, config, jobs, scheduler)
    with reading_format(parsed.format):
        methods = method_entries(parsed.methods, parsed.variance)
    panel = data if isinstance(data, Panel) else read_panel(data, parsed.data)
    blind = blinded(panel)
    backtest = choose_backtest(blind, parsed.backtest, parsed.seed, match=parsed.match)
    count = min(parsed.replications, backtest.cases())
    notes += [*panel.notes, *backtest.notes()]
    if count < _FEW_BACKTESTS:
        notes.append(f"With only {counted(count, 'backtest')}, the ranking is rough.")
    if not methods:
        specs, left_out = default_methods(blind)
        methods, notes = method_entries(specs, parsed.variance), notes + left_out
    defaults = _SHORTLIST if parsed.methods else _SURVEY
    parsed = parsed.model_copy(
        update={key: getattr(parsed, key) or value for key, value in defaults.items()}
    )

    folder = Comparison.open_folder(out, note_inputs(parsed.to_config(), config, data), bom=bom)
    thrifty = [_for_backtests(entry, parsed) for entry in methods]
    (cells,) = run_cells([_entry(backtest)], thrifty, count, parsed, folder, scheduler)
    observed = _entry(Observed(panel=attrs.evolve(panel, notes=())), parsed.seed)
    (real,) = run_cells([observed], methods, 1, parsed, folder, scheduler)
    notes += [*metrics.run_warnings(real, real=True), *metrics.run_warnings(cells)]

    table = resolved(parsed, methods=methods)
    inputs = note_inputs(table, config, data)
    result = Comparison(_ranking(cells, real, parsed), notes, table, cells, inputs)
    if folder is not None:
        result.save(folder, bom=bom)
    return result


def _entry(design: Design, seed: int | None = None) -> DesignEntry:
    return DesignEntry(Heading(label=design.name), design, seed)


def _for_backtests(entry: MethodEntry, config: CompareConfig) -> MethodEntry:
    variance = entry.variance
    if config.refits and VarianceTrait.CHOOSES in variance.traits():
        variance = variance.limited_to(config.refits)
    return attrs.evolve(entry, variance=variance, intervals=config.intervals)


def _ranking(cells: Sequence[Cell], real: Sequence[Cell], config: CompareConfig) -> pd.DataFrame:
    rows = metrics.summarise(cells)
    intervals = rows["intervals"].to_numpy()
    hits = np.rint(np.nan_to_num(rows["coverage"].to_numpy()) * intervals).astype(int)
    undercovers = special.bdtr(hits, intervals, config.level) < _CLEARLY
    order = np.lexsort((rows["rmse"], undercovers, rows["failed"] > 0))
    found = {name: np.array([cell[name][0] for cell in real]) for name in _REAL}
    # A sound test rejects beyond z(level) typical errors, and the real one may ask for more.
    tails = 2 if config.alternative == "two-sided" else 1
    margin = special.ndtri(1 - (1 - config.level) / tails) * rows["rmse"].to_numpy()
    if config.match:
        margin = np.fmax(margin, margins(found, config.alternative))
    extra: dict[str, Any] = {
        "rank": pd.Series(np.argsort(order) + 1, dtype="Int64").where(rows["rmse"].notna()),
        **found,
        "detectable": margin + special.ndtri(config.power) * rows["rmse"],
        "p_value": metrics.p_values(cells, cells[order[0]]),
        "undercovers": undercovers,
    }
    start = metrics.SUMMARY.index("coverage_se") + 1
    for place, (name, values) in enumerate(extra.items(), start):
        rows.insert(place, name, values)
    rows["reason"] = [
        reason if isinstance(reason, str) else cell.reasons[0] or None
        for reason, cell in zip(rows["reason"], real, strict=True)
    ]
    return rows.iloc[order].reset_index(drop=True)
