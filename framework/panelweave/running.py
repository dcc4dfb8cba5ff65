"""The entry point `run`: every step of a fit, from top to bottom."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from panelweave.config import Config
from panelweave.core.panel import Panel
from panelweave.core.progress import progress_bar
from panelweave.data.reading import read_panel
from panelweave.estimands.interface import request_for
from panelweave.estimands.target import Target
from panelweave.pipeline.analysis import first_fit, fitting, prepare
from panelweave.pipeline.inference import infer
from panelweave.pipeline.screening import screen
from panelweave.report.headline import headline_targets
from panelweave.result import Result


@progress_bar("fit", None, True)
def run(config: str | Path | Mapping[str, Any], data: Any = None) -> Result:
    """Fit the analysis that a config describes.

    Parameters
    ----------
    config
        A TOML, YAML or JSON file, or a table with the same keys, such as `Result.config`.
    data
        A table, array or `Panel` to use in place of the config's `data.path`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import panelweave as pw
    >>> roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    >>> round(pw.run({"data": roles, "method": "did"}, pw.demo_data()).att, 1)
    15.0
    """
    # Read: names in the config become parts, and the file or frame becomes a Panel.
    parsed = Config.of(config, data)
    method, estimands, variance = parsed.method, parsed.chosen_estimands(), parsed.variance
    columns = tuple(dict.fromkeys(name for asked in estimands for name in asked.unit_columns()))
    panel = data if isinstance(data, Panel) else read_panel(data, parsed.data, columns)

    # Screen: refuse what cannot work, and drop the units that cannot be used.
    panel = screen(panel, method, estimands, variance)

    # Prepare: settle the method's open options, and fit in stages if treatment ends.
    method = prepare(method, panel, estimands, variance)

    with fitting(panel):
        # Fit: the method gives a counterfactual for the cells that the estimands need.
        fit = first_fit(method, panel, request_for(estimands), **parsed.for_inference())

        # Estimate: each estimand averages its cells. The headline's numbers are added to them.
        targets = [Target.of(estimand, panel, fit.counterfactual) for estimand in estimands]
        targets += headline_targets(fit, targets, variance)

        # Infer: the variance repeats the fit on placebos or resamples, or applies its formula.
        analysis = infer(fit, targets, variance).asked_for(len(estimands))

    # Check: all of it becomes the tables of a Result, which runs each check when it is needed.
    return Result.of(parsed if data is None else parsed.without_path(), analysis)
