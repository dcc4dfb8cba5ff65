"""The entry point `compare`."""

import os
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import special

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.notes import Note
from panelweave.parts.component import reading_format
from panelweave.studies import metrics
from panelweave.studies.backtests import Observed, blinded, choose_backtest
from panelweave.studies.config import CompareConfig
from panelweave.studies.default_methods import default_methods, within_budget
from panelweave.studies.design import Design
from panelweave.studies.entries import DesignEntry, Heading, MethodEntry, method_entries
from panelweave.studies.power import margins
from panelweave.studies.result import Comparison
from panelweave.studies.runner import Cell, run_cells
from panelweave.studies.study import (
    Source,
    note_inputs,
    panel_of,
    read_settings,
    resolved,
    without_skipped,
)
from panelweave.variances.interface import VarianceTrait

_FEW_BACKTESTS = 20
_REAL = ("estimate", "se", "lower", "upper")
_CLEARLY = 0.01
# Intervals inside backtests are nearly all the work, so the wide default set gets fewer.
_UNLISTED_DEFAULTS = {"intervals": 20, "refits": 20}
_LISTED_DEFAULTS = {"refits": 50}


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

    Parameters
    ----------
    config
        A TOML, YAML or JSON file, or a table, with `data` as in a fit. Without `methods`, all that
        apply are tried, but for those that a timed pilot finds too slow. The result's `config`
        lists those that ran, and gives the same numbers again.
    data
        A table, array or `Panel` to use in place of the config's `data.path`.
    out, scheduler, jobs, bom
        As for `study`.

    Returns
    -------
    Comparison
        Its `summary` has one row per method, the best first, with the error and coverage in the
        backtests, and the real estimate.

    Examples
    --------
    >>> config = {"data": {"dataset": "prop99"}, "methods": ["did", "sdid"], "variance": "none"}
    >>> compare(config).summary[["method", "estimate"]].round(1).to_dict("list")
    {'method': ['sdid', 'did'], 'estimate': [-15.6, -27.3]}
    """
    parsed, notes = read_settings(CompareConfig, config, jobs, scheduler)
    with reading_format(parsed.format):
        methods, skipped = method_entries(parsed.methods, parsed.variance)
    panel = panel_of(data, parsed.data)
    blind = blinded(panel)
    backtest = choose_backtest(blind, parsed.backtest, parsed.seed, match=parsed.match)
    count = min(parsed.replications, backtest.cases())
    notes += [*panel.notes, *backtest.notes()]
    if count < _FEW_BACKTESTS:
        text = f"With only {counted(count, 'backtest')}, the ranking is rough."
        notes.append(Note("few_backtests", text))
    if parsed.methods and parsed.budget is not None:
        raise PanelweaveError("Listed `methods` always run, so `budget` has no effect. Remove it.")
    defaults = _LISTED_DEFAULTS if parsed.methods else _UNLISTED_DEFAULTS
    parsed = parsed.model_copy(
        update={key: getattr(parsed, key) or value for key, value in defaults.items()}
    )
    folder = Comparison.open_folder(out, note_inputs(parsed.to_config(), config, data), bom=bom)
    hidden = _entry(backtest)
    observed = _entry(Observed(panel=attrs.evolve(panel, notes=())), parsed.seed)
    if not parsed.methods:
        specs, left_out = default_methods(blind)
        methods, notes = method_entries(specs, parsed.variance)[0], notes + left_out
        shortened = _for_backtests(methods, parsed)
        methods, skipped = within_budget(methods, shortened, (hidden, observed), count, parsed)

    (cells,) = run_cells(
        [hidden], _for_backtests(methods, parsed), count, parsed, folder, scheduler
    )
    cells, refused = without_skipped(cells)
    ranked = {cell.entry.heading.label for cell in cells}
    methods = [entry for entry in methods if entry.heading.label in ranked]
    (real,) = run_cells([observed], methods, 1, parsed, folder, scheduler)
    notes += [*metrics.run_warnings(real, real=True), *metrics.run_warnings(cells)]

    table = resolved(parsed, methods=methods) | {"budget": None}
    inputs = note_inputs(table, config, data)
    result = Comparison(
        _ranking(cells, real, parsed), notes, table, cells, inputs, skipped + refused
    )
    if folder is not None:
        result.save(folder, bom=bom)
    return result


def _entry(design: Design, seed: int | None = None) -> DesignEntry:
    return DesignEntry(Heading(label=design.name), design, seed)


def _for_backtests(methods: Sequence[MethodEntry], config: CompareConfig) -> list[MethodEntry]:
    """The entries with fewer intervals, and fewer refits in those whose variance is chosen."""
    entries = []
    for entry in methods:
        variance = entry.variance
        if config.refits and VarianceTrait.CHOOSES in variance.traits():
            variance = variance.limited_to(config.refits)
        entries.append(attrs.evolve(entry, variance=variance, intervals=config.intervals))
    return entries


def _ranking(cells: Sequence[Cell], real: Sequence[Cell], config: CompareConfig) -> pd.DataFrame:
    rows = metrics.summarise(cells)
    intervals = rows["intervals"].to_numpy()
    hits = np.rint(np.nan_to_num(rows["coverage"].to_numpy()) * intervals).astype(int)
    undercovers = special.bdtr(hits, intervals, config.level) < _CLEARLY
    order = np.lexsort((rows["rmse"], undercovers, rows["failed"] > 0))
    estimates = {name: np.array([cell[name][0] for cell in real]) for name in _REAL}
    # A sound test rejects beyond z(level) typical errors, and the real one may ask for more.
    tails = 2 if config.alternative == "two-sided" else 1
    margin = special.ndtri(1 - (1 - config.level) / tails) * rows["rmse"].to_numpy()
    if config.match:
        margin = np.fmax(margin, margins(estimates, config.alternative))
    extra: dict[str, Any] = {
        "rank": pd.Series(np.argsort(order) + 1, dtype="Int64").where(rows["rmse"].notna()),
        **estimates,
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
