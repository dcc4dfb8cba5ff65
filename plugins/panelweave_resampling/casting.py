"""Which controls play the treated units in each placebo."""

import itertools
import math

import numpy as np

import panelweave as pw
from panelweave.toolkit import Groups, Index, Resample, stream


def cast_placebos(fit: pw.Fit, most: int) -> tuple[list[Resample], bool]:
    """Up to `most` placebos, and whether they are all that there are."""
    panel = fit.panel
    roles = Groups.of(panel, panel.pattern.treated)
    controls = Groups.of(panel, panel.pattern.controls)
    every = _all_assignments(panel, roles, len(controls), most)
    assignments = every or [
        stream(fit.seed, "placebo", number).choice(len(controls), len(roles), replace=False)
        for number in range(most)
    ]

    def cast(chosen: Index) -> Resample:
        if panel.clusters is None:
            return Resample(controls.rows, chosen, roles.rows)
        actors, sizes = controls.places(chosen), controls.sizes[chosen]
        # A cluster's members take the parts of the treated cluster's members in turn.
        turn = (actors - controls.starts[chosen].repeat(sizes)) % roles.sizes.repeat(sizes)
        return Resample(controls.rows, actors, roles.rows[roles.starts.repeat(sizes) + turn])

    return [cast(chosen) for chosen in assignments], bool(every)


def _all_assignments(panel: pw.Panel, roles: Groups, controls: int, most: int) -> list[Index]:
    """Every way to cast the roles, or nothing if there are more than `most`."""
    size = len(roles)
    if controls > most or math.comb(controls, size) > most:
        return []
    casts = [np.array(each) for each in itertools.combinations(range(controls), size)]
    if math.perm(controls, size) <= most:
        return [np.array(order) for each in casts for order in itertools.permutations(each)]
    rows = roles.rows
    parts = np.column_stack(
        [panel.pattern.arms[0, rows], panel.weights[rows], np.isnan(panel.y[rows])]
    )
    if len(rows) > size or (parts != parts[0]).any():
        return []
    # Like roles give the same fit in any order. Order then only says which control stands
    # for which unit, and random orders keep each unit's own spread unbiased.
    return [stream(0, "placebo", at).permutation(each) for at, each in enumerate(casts)]
