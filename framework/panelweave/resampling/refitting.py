"""Repeats a fit on many resamples, in batches where the method can."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.core.parallel import replicate
from panelweave.core.resample import Resample
from panelweave.estimands.target import Target
from panelweave.numerics.arrays import Floats
from panelweave.resampling.batching import is_plain
from panelweave.resampling.fit import Fit

MOST_REFITS = 100_000
"""The limit on every option that counts refits."""
_SHARED_CELLS = 20_000_000
_STACKED_CELLS = 4_000_000


def refit_all(
    fit: Fit,
    targets: Sequence[Target],
    draw: Callable[[int], Resample | Panel],
    count: int,
    title: str,
) -> tuple[list[Floats], list[str]]:
    """Repeat a fit on `draw(0)` to `draw(count - 1)`, on `fit.jobs` workers.

    It returns each target's (count, rows) estimates, NaN where a refit failed, and warnings, which
    call the refits `title`. Draws that are a `Resample` are batched if the method can.
    """
    widths = [len(target.keys) for target in targets]

    def one(drawn: Resample | Panel) -> tuple[Floats, bool, str]:
        try:
            panel = drawn.of(fit.panel) if isinstance(drawn, Resample) else drawn
            return *fit.repeat(panel, targets), ""
        except PanelweaveError as refusal:
            return np.full(sum(widths), np.nan), True, str(refusal)

    # Batches depend on the data alone, so that `jobs` cannot change their rounding.
    cells = _SHARED_CELLS if is_plain(fit.panel) else _STACKED_CELLS
    size = min(max(cells // fit.panel.y.size, 1), 100 if fit.batches else 10)

    def batch(number: int) -> list[tuple[Floats, bool, str]]:
        drawn = [draw(each) for each in range(number * size, min((number + 1) * size, count))]
        resamples = [each for each in drawn if isinstance(each, Resample)]
        with suppress(PanelweaveError):
            if resamples and (found := fit.repeat_together(resamples, targets)):
                # Only a refit of its own can say why a resample was refused.
                return [
                    one(each) if np.isnan(rows).all() else (rows, converged, "")
                    for each, rows, converged in zip(drawn, *found, strict=True)
                ]
        return [one(each) for each in drawn]

    done = replicate(batch, -(-count // size), jobs=fit.jobs, title=title, progress=fit.progress)
    runs = [run for some in done for run in some]
    notes = []
    if failures := [reason for *_, reason in runs if reason]:
        notes.append(
            f"{len(failures)} of {count} {title} refits failed and were left out. The first: "
            + failures[0]
        )
    if unsettled := sum(not converged for _, converged, _ in runs):
        notes.append(f"{unsettled} of {count} {title} refits stopped short of convergence.")
    return np.hsplit(np.array([rows for rows, *_ in runs]), np.cumsum(widths)[:-1]), notes
