"""A few timed runs, to tell how long many will take."""

import time
from collections.abc import Sequence

import attrs
import numpy as np

from panelweave.core.parallel import single_threaded
from panelweave.diagnostics.interface import Diagnostic
from panelweave.numerics.arrays import Floats
from panelweave.studies.config import TrialSettings
from panelweave.studies.entries import DesignEntry, MethodEntry
from panelweave.studies.scoring import NUMBERS, Run, run_replication

_MOST_DRAWS = 5
_ENOUGH_SECONDS = 0.2
_TOO_SLOW_TO_REPEAT = 5.0


def pilot(
    design: DesignEntry,
    methods: Sequence[MethodEntry],
    settings: TrialSettings,
    *,
    intervals: bool,
    diagnostics: Sequence[Diagnostic] | None = None,
    quick: bool = False,
) -> tuple[list[Run], Floats]:
    """Each method's last run, and its seconds per run, with its share of the draw and the checks.

    The first draw also pays for imports and caches, so it counts only if it is too slow to repeat.
    A `quick` pilot spends a fifth of the time.
    """
    methods = [attrs.evolve(entry, intervals=None if intervals else 0) for entry in methods]
    timings: list[Floats] = []
    scale = 0.2 if quick else 1.0
    while len(timings) < _MOST_DRAWS and np.sum(timings[1:]) < scale * _ENOUGH_SECONDS:
        start = time.perf_counter()
        with single_threaded():
            runs = run_replication(
                design, methods, len(timings), settings.seed, settings.level, diagnostics
            )
        shares = np.array([run.numbers[NUMBERS.index("seconds")] for run in runs]) + 1e-9
        timings.append(shares / shares.sum() * (time.perf_counter() - start))
        if timings[0].sum() > scale * _TOO_SLOW_TO_REPEAT:
            break
    return runs, np.mean(timings[1:] or timings, axis=0)
