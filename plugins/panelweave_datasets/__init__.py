"""Public data sets by name, pinned to the files that their sources publish."""

from panelweave import hookimpl
from panelweave_datasets import published


@hookimpl
def panelweave_datasets() -> list[type]:
    return [
        published.Prop99,
        published.Prop99Predictors,
        published.CurrentPopulationSurvey,
        published.PennWorldTable,
        published.GenderQuotas,
        published.StoreSales,
        published.Turnout,
        published.MinimumWage,
    ]
