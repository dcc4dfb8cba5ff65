"""A panelweave plugin."""

import numpy as np
import pydantic

import panelweave as pw


class MyReducer(pw.MaskReducer):
    """Each cohort against the never treated, anchored on its recent past only."""

    name = "my_reducer"

    window: int = pydantic.Field(10, ge=2, description="How many periods before adoption to use.")

    def reduce(self, pattern: pw.Pattern) -> pw.Reduction:
        blocks, lost = [], []
        for date in np.unique(pattern.adoption[pattern.treated]):
            rows, columns = (
                np.flatnonzero(pattern.adoption == date),
                np.arange(date, pattern.periods),
            )
            if date and len(pattern.controls):
                anchors = np.arange(date)[-self.window :]
                blocks.append(pw.Block(rows, columns, pattern.controls, anchors))
            else:
                lost.append(pw.Unidentified(rows, columns, "There is no history, or no control."))
        return pw.Reduction(tuple(blocks), tuple(lost))


@pw.hookimpl
def panelweave_reducers() -> list[type]:
    return [MyReducer]
