"""Effects and units as the checks' sentences write them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import panelweave as pw
from panelweave.toolkit import label_text, precision


def effect_writer(fit: pw.Fit, values: Sequence[float], error: float) -> Callable[[float], str]:
    """Writes effects in the user's units, to the precision of `error`; logs as percents."""
    if fit.panel.labels.transform is None:
        return precision(values, [error])
    write = precision(100 * np.asarray(values), [100 * error])
    return lambda value: f"{write(100 * math.expm1(min(value, 700)))}%"


def unit_name(label: Any) -> str:
    """'Utah', or 'unit 28'."""
    return label if isinstance(label, str) else f"unit {label_text(label)}"
