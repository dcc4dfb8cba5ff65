"""Works out which runs are still due, has them run in batches, and keeps what comes back."""

import itertools
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from panelweave.core.errors import PanelweaveError
from panelweave.core.memory import within_memory
from panelweave.core.parallel import single_threaded
from panelweave.core.progress import progress_bar
from panelweave.diagnostics.checklist import in_order
from panelweave.diagnostics.interface import Diagnostic
from panelweave.numerics.arrays import Flags, Floats
from panelweave.parts.catalogue import needs_options
from panelweave.parts.registry import registry
from panelweave.studies import identity
from panelweave.studies.backends import execute
from panelweave.studies.config import TrialSettings
from panelweave.studies.entries import DesignEntry, MethodEntry, Skipped
from panelweave.studies.other_releases import OtherReleases
from panelweave.studies.scoring import NUMBERS, Checked, Run, draw_of, explain, run_replication
from panelweave.studies.store import RunFile

BATCH_SECONDS = 0.5
"""Long enough to hide the cost of sending a batch, and about all that a kill can lose."""

_MOST_RUNS_IN_A_BATCH = 500
_TRIAL_DRAWS = 3
_BYTES_PER_RUN = 8 * (len(NUMBERS) + 2)


def run_count(design: DesignEntry, entry: MethodEntry, most: int) -> int:
    """How many replications an entry gets on a design."""
    return min(most, design.heading.replications or most, entry.heading.replications or most)


@attrs.define(eq=False)
class Cell:
    """All replications of one method on one design: `numbers` is (replications, NUMBERS)."""

    design: DesignEntry
    entry: MethodEntry
    numbers: Floats
    done: Flags
    reasons: list[str]
    warnings: list[tuple[str, ...]]
    file: RunFile | None = None
    reused: int = 0
    note: str = ""
    checked: dict[int, Checked] = attrs.field(factory=dict)
    _texts: dict[Any, Any] = attrs.field(factory=dict)

    @classmethod
    def empty(cls, design: DesignEntry, entry: MethodEntry, most: int) -> Cell:
        count = run_count(design, entry, most)
        numbers = np.full((count, len(NUMBERS)), np.nan)
        return cls(design, entry, numbers, np.zeros(count, bool), [""] * count, [()] * count)

    def __getitem__(self, name: str) -> Floats:
        return self.numbers[:, NUMBERS.index(name)]

    def due(self, replication: int) -> bool:
        return replication < len(self.done) and not self.done[replication]

    def record(self, replication: int, run: Run) -> None:
        self.numbers[replication], self.done[replication] = run.numbers, True
        # The same message comes back thousands of times, and is kept once.
        self.reasons[replication] = self._texts.setdefault(run.reason, run.reason)
        self.warnings[replication] = self._texts.setdefault(run.warnings, run.warnings)
        if run.checked is not None:
            self.checked[replication] = run.checked

    def skipped(self) -> Skipped | None:
        """Why the cell is left out of the tables, if it is."""
        labels = self.design.heading.label, self.entry.heading.label
        return Skipped(*labels, self.reasons[0]) if self.entry.is_skipped(self.reasons) else None

    def resume(self, file: RunFile) -> None:
        self.file = file
        for replication, run in file.recover():
            if self.due(replication):
                self.record(replication, run)
                self.reused += 1

    def inherit(self, others: OtherReleases, settings: TrialSettings) -> None:
        if self.file is not None and not self.done.all():
            runs, self.note = others.runs(self.design, self.entry, settings.seed, settings.level)
            self.file.append((number, run) for number, run in runs.items() if self.due(number))
            self.resume(self.file)


@attrs.frozen(eq=False)
class Task:
    """Some replications of one design, each with the places of the methods that it is due for.

    It carries instances, and the classes of the checks and of what `auto` may choose from, so a
    worker needs no part of the script that registered them.
    """

    place: int
    design: DesignEntry
    methods: Sequence[MethodEntry]
    seed: int
    level: float
    version: str
    files: dict[str, str]
    classes: Sequence[Any]
    diagnostics: Sequence[Diagnostic] | None
    work: Sequence[tuple[int, list[int]]] = ()

    def __call__(self) -> tuple[int, float, dict[int, list[tuple[int, Run]]]]:
        """The design's place, the seconds per run, and the runs by method."""
        self._check_worker()
        start = time.perf_counter()
        by_method: dict[int, list[tuple[int, Run]]] = {}
        with registered(self.classes):
            for replication, places in self.work:
                methods = [self.methods[place] for place in places]
                runs = run_replication(
                    self.design, methods, replication, self.seed, self.level, self.diagnostics
                )
                for place, run in zip(places, runs, strict=True):
                    by_method.setdefault(place, []).append((replication, run))
        self._check_worker()
        return (
            self.place,
            (time.perf_counter() - start) / sum(map(len, by_method.values())),
            by_method,
        )

    def _check_worker(self) -> None:
        if (own := identity.version("panelweave")) != self.version:
            raise PanelweaveError(
                f"A worker has panelweave {own}, and the study {self.version}. Install the same "
                "version everywhere."
            )
        for path, contents in self.files.items():
            if identity.file_digest(path) != contents:
                raise PanelweaveError(
                    f"{path} changed during the study, or differs on a worker. Give every worker "
                    "the same file, and run the study again."
                )


@contextmanager
def registered(parts: Sequence[Any]) -> Iterator[None]:
    """Lend this process the classes that it lacks. A worker may serve another study next."""
    lent = [registry.register(part) for part in parts if part.name not in registry.of(part.kind)]
    try:
        yield
    finally:
        for part in lent:
            registry.unregister(part)


def run_cells(
    designs: Sequence[DesignEntry],
    methods: Sequence[MethodEntry],
    replications: int,
    settings: TrialSettings,
    folder: Path | None,
    scheduler: Any,
    diagnostics: Sequence[Diagnostic] | None = None,
) -> list[list[Cell]]:
    """Every run, by design and then method: from the store where it is there, or else computed.

    Unless `diagnostics` is None, the runs are checked too.
    """
    methods = sharing_fits(methods, settings)
    advice = "Lower `replications`, or list fewer `designs` and `methods`."
    needed = sum(run_count(design, entry, replications) for design in designs for entry in methods)
    with within_memory(f"Keeping {needed:,} runs", advice, needed * _BYTES_PER_RUN):
        table = [
            [Cell.empty(design, entry, replications) for entry in methods] for design in designs
        ]
    classes: set[type] = {
        type(variance) for entry in methods for variance in identity.delegates(entry.variance)
    }
    classes |= {type(check) for check in usual_checks(diagnostics)}
    if folder is not None:
        others = OtherReleases.of(folder) if diagnostics is None else OtherReleases({})
        stored = run_files(folder, designs, methods, settings, diagnostics)
        for cell, file in zip(itertools.chain(*table), itertools.chain(*stored), strict=True):
            cell.resume(file)
            if others.headers:
                cell.inherit(others, settings)
    templates = []
    for place, (design, cells) in enumerate(zip(designs, table, strict=True)):
        files = {path: identity.file_digest(path) for path in identity.data_files(design.design)}
        if not all(cell.done.all() for cell in cells):
            try_design(design, settings.seed)
            shared = settings.seed, settings.level, identity.version("panelweave")
            templates.append(
                Task(place, design, methods, *shared, files, list(classes), diagnostics)
            )
    due = sum(int((~cell.done).sum()) for cells in table for cell in cells)
    if not due:
        return table
    paces: dict[int, float] = {}
    batches = (
        task for template in templates for task in _batches(template, table[template.place], paces)
    )
    with (
        progress_bar("runs", due, True) as advance,
        closing(execute(batches, settings.jobs, scheduler)) as results,
    ):
        for place, pace, by_method in results:
            paces[place] = pace
            for column, runs in by_method.items():
                cell = table[place][column]
                if cell.file is not None:
                    cell.file.append(runs)
                for replication, run in runs:
                    cell.record(replication, run)
                advance(len(runs))
    return table


def run_files(
    folder: Path,
    designs: Sequence[DesignEntry],
    methods: Sequence[MethodEntry],
    settings: TrialSettings,
    diagnostics: Sequence[Diagnostic] | None,
) -> list[list[RunFile]]:
    """Where the runs are stored, by design and then method."""
    checks = {}
    if diagnostics is not None:
        checks["diagnostics"] = identity.describe([usual_checks(diagnostics), diagnostics])
    fits = [identity.of_method(entry) | checks for entry in methods]
    draws = (identity.of_design(design, settings.seed, settings.level) for design in designs)
    return [[RunFile.of(folder, draw | fit) for fit in fits] for draw in draws]


def usual_checks(diagnostics: Sequence[Diagnostic] | None) -> list[Diagnostic]:
    """The checks that run unasked; none if `diagnostics` is None."""
    return [] if diagnostics is None else [part() for part in in_order() if not needs_options(part)]


def sharing_fits(methods: Sequence[MethodEntry], settings: TrialSettings) -> list[MethodEntry]:
    """Equal methods become one instance, which is how a replication knows to fit them once."""
    first: dict[str, MethodEntry] = {}
    keys = (identity.digest(identity.describe(entry.method)) for entry in methods)
    return [
        attrs.evolve(
            entry, method=first.setdefault(key, entry).method, alternative=settings.alternative
        )
        for key, entry in zip(keys, methods, strict=True)
    ]


def try_design(design: DesignEntry, seed: int) -> None:
    """Refuse a design that cannot draw at all, before any time is spent on the others."""
    reasons = []
    for replication in range(_TRIAL_DRAWS):
        try:
            with single_threaded():
                draw_of(design, seed, replication)
            return
        except Exception as error:
            reasons.append(explain(error))
    raise PanelweaveError(f"The design {design.heading.label!r} cannot be drawn. {reasons[0]}")


def _batches(template: Task, cells: list[Cell], paces: dict[int, float]) -> Iterator[Task]:
    """Batches sized by the pace measured so far. No number depends on where they are cut."""
    work, runs, sent = [], 0, 0
    for replication in range(max(len(cell.done) for cell in cells)):
        if places := [place for place, cell in enumerate(cells) if cell.due(replication)]:
            work.append((replication, places))
            runs += len(places)
        fitting = BATCH_SECONDS / max(paces.get(template.place, BATCH_SECONDS), 1e-9)
        if work and runs >= min(fitting, sent, _MOST_RUNS_IN_A_BATCH):
            yield attrs.evolve(template, work=work)
            work, runs, sent = [], 0, sent + runs
    if work:
        yield attrs.evolve(template, work=work)
