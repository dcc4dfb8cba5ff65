"""How often each check catches a planted threat, and how often it alarms without one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from panelweave.resampling.noise import known_mean
from panelweave.studies.runner import Cell

ANY = "any"
RATES = ("caught", "false_alarms", "silent_misses")


def check_rates(cells: Sequence[Cell]) -> pd.DataFrame:
    """One row for each design, method and check, after one for all the checks together."""
    rows = []
    for cell in cells:
        if not (runs := sorted(cell.checked)):
            continue
        checked = [cell.checked[replication] for replication in runs]
        threatened = np.array([run.threatened for run in checked])
        verdicts = pd.DataFrame([run.verdicts for run in checked]).fillna("not run")
        cautions, unclear = verdicts == "caution", verdicts == "unclear"
        ran = verdicts != "not run"
        unclear.insert(0, ANY, unclear.any(axis=1) & ~cautions.any(axis=1))
        for flags in (cautions, ran):
            flags.insert(0, ANY, flags.any(axis=1))
        for check in cautions:
            caution = cautions[check].to_numpy(float)
            rates = (
                np.where(threatened, caution, np.nan),
                np.where(threatened, np.nan, caution),
                (1 - cell["covered"][runs]) * (1 - caution),
            )
            rows.append(
                {"design": cell.design.heading.label, "method": cell.entry.heading.label}
                | {"check": check, "runs": len(runs)}
                | dict(zip(RATES, known_mean(np.array(rates)), strict=True))
                | {"unclear": unclear[check].mean(), "not_run": 1 - ran[check].mean()}
            )
    columns = ["design", "method", "check", "runs", *RATES, "unclear", "not_run"]
    return pd.DataFrame(rows, columns=columns)


def with_check_rates(summary: pd.DataFrame, cells: Sequence[Cell]) -> pd.DataFrame:
    """A study's summary, with the rates of all the checks together."""
    rates, keys = check_rates(cells), ["design", "method"]
    return summary.merge(rates.loc[rates["check"] == ANY, [*keys, *RATES]], "left", keys)
