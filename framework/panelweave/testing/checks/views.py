"""What the parts that look at a finished fit must do: diagnostics and plots."""

import functools
import io
import itertools
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from panelweave.config import Config
from panelweave.core.errors import PanelweaveError
from panelweave.diagnostics.interface import Diagnosis
from panelweave.methods.interface import Method
from panelweave.pipeline.analysis import analyse
from panelweave.pipeline.inference import Analysis
from panelweave.result import Result, load
from panelweave.testing.contract import alike, clause, require
from panelweave.testing.probes import default_methods, method_panel
from panelweave.testing.samples import SHUFFLED, sample_panel

_ESTIMANDS = (("att", "event"), (), ("forecast",))


@functools.lru_cache(maxsize=64)
def _sample_fit(
    kind: type[Method], names: tuple[str, ...], shuffled: bool
) -> tuple[Config, Analysis] | None:
    config = Config.of({"data": {}, "method": kind.model_validate({}), "estimands": names})
    panel = method_panel(config.method, sample_panel((24,) * 3))
    panel = panel.take(SHUFFLED) if shuffled else panel
    variance = config.variance.limited_to(39)
    try:
        return config, analyse(panel, config.method, config.chosen_estimands(), variance)
    except PanelweaveError:
        return None


def _sample_fits(part: Any, shuffled: bool = False) -> Iterator[tuple[Config, Analysis]]:
    """Fits of effects, of default estimands and of forecasts, by the methods that a part takes."""
    methods = [method for method in default_methods() if part.needs.keys() <= method.traits()]
    # Presets show nothing that the method under them does not.
    fits = [(method, names) for method in methods[:1] for names in _ESTIMANDS]
    fits += [(method, ()) for method in methods if part.needs or Method in type(method).__bases__]
    return filter(None, (_sample_fit(type(method), names, shuffled) for method, names in fits))


def _diagnoses(part: Any, shuffled: bool = False) -> list[Diagnosis]:
    """Its answer on the first fit that it takes. One made for other data has none."""
    for config, analysis in _sample_fits(part, shuffled):
        if part.applies(analysis.fit):
            with suppress(PanelweaveError):
                return [Result.of(config, analysis).diagnose(part)]
    return []


@clause("diagnostic")
def explains_its_verdict(part: Any) -> None:
    for diagnosis in _diagnoses(part):
        require(diagnosis.verdict is None or diagnosis.detail, "Its verdict has no sentence.")


@clause("diagnostic")
def says_the_same_for_any_order_of_units(part: Any) -> None:
    for one, other in zip(_diagnoses(part), _diagnoses(part, shuffled=True), strict=True):
        same = one.verdict == other.verdict and alike(one.value, other.value, 1e-5)
        require(same, "Another call, with the units reordered, gave another answer.")


def _plotted(part: Any) -> list[Result]:
    """The first result that it applies to. One made for other data has none."""
    results = itertools.starmap(Result.of, _sample_fits(part))
    return list(itertools.islice(filter(part.applies, results), 1))


@clause("plot")
def draws_on_its_canvas(part: Any) -> None:
    for result in _plotted(part):
        require(isinstance(result.plot_data(part), pd.DataFrame), "Its rows are no DataFrame.")
        figure = result.plot(part, width=4)
        require(any(axes.has_data() for axes in figure.axes), "It drew nothing on its canvas.")
        figure.savefig(io.BytesIO(), dpi=30)


@clause("plot")
def draws_a_loaded_result_alike(part: Any) -> None:
    for result in _plotted(part):
        with tempfile.TemporaryDirectory() as folder:
            loaded = load(result.save(Path(folder, "result.json")))
        # A plot of refits that were not saved may say that it does not apply.
        if part.applies(loaded):
            rows = loaded.plot_data(part), result.plot_data(part)
            pd.testing.assert_frame_equal(*rows, check_dtype=False)
