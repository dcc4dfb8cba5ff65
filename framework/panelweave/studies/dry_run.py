"""What a study would run, and about how long it would take."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from panelweave.core.errors import counted
from panelweave.core.progress import progress_bar
from panelweave.diagnostics.interface import Diagnostic
from panelweave.studies.config import StudyConfig
from panelweave.studies.entries import DesignEntry, MethodEntry, Skipped
from panelweave.studies.pilot import pilot
from panelweave.studies.runner import run_count, run_files, sharing_fits, try_design
from panelweave.studies.store import read_runs
from panelweave.studies.summary_result import SummaryResult


class DryRun(SummaryResult):
    """The `summary` has each design and method's `runs`, those still `due`, and their `seconds`."""

    title = "Dry run of a study"

    def finding(self) -> str:
        seconds, due = self.summary["seconds"].sum(), int(self.summary["due"].sum())
        time = f"{seconds:.2g} seconds" if seconds < 90 else f"{seconds / 60:,.0f} minutes"
        return f"The study would make {counted(due, 'run')}, in about {time} on one core."

    def _legend(self) -> str:
        return "Times are from a few draws of each design, and `jobs` divides them."

    def _shown(self, *, timed: bool) -> pd.DataFrame:
        return self.summary.assign(seconds=self.summary["seconds"].map("{:,.2f}".format))


def forecast_work(
    designs: Sequence[DesignEntry],
    methods: Sequence[MethodEntry],
    config: StudyConfig,
    folder: Path | None,
    diagnostics: Sequence[Diagnostic] | None,
) -> tuple[pd.DataFrame, list[Skipped]]:
    """The summary of a dry run, and the entries that its draws show would be skipped."""
    rows, skipped, methods = [], [], sharing_fits(methods, config)
    files = run_files(folder, designs, methods, config, diagnostics) if folder else []
    with progress_bar("designs timed", len(designs), True) as advance:
        for row, design in enumerate(designs):
            try_design(design, config.seed)
            runs, slow = pilot(design, methods, config, intervals=True, diagnostics=diagnostics)
            quick = pilot(design, methods, config, intervals=False)[1] if config.intervals else slow
            for place, entry in enumerate(methods):
                names = {"design": design.heading.label, "method": entry.heading.label}
                if entry.is_skipped([runs[place].reason]):
                    skipped.append(Skipped(**names, reason=runs[place].reason))
                    continue
                due = set(range(count := run_count(design, entry, config.replications)))
                if files and (path := files[row][place].path).is_file():
                    due -= read_runs(path, config.level).keys()
                intervals = sum(number < (config.intervals or count) for number in due)
                seconds = intervals * slow[place] + (len(due) - intervals) * quick[place]
                work = {"runs": count, "due": len(due), "seconds": seconds}
                rows.append(names | work | {"reason": runs[place].reason or None})
            advance(1)
    return pd.DataFrame(rows), skipped
