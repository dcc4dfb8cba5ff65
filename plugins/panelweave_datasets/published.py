"""The built-in data sets. Each address names a commit, so the file behind it cannot change."""

from collections.abc import Mapping
from typing import Any, ClassVar

import panelweave as pw


def _on_github(repository: str, commit: str, path: str) -> str:
    return f"https://raw.githubusercontent.com/{repository}/{commit}/{path}"


class Prop99(pw.Dataset):
    """Cigarette sales in 39 US states, 1970-2000; California's Proposition 99 from 1989."""

    name = "prop99"
    file = "prop99.csv"
    url = _on_github(
        "synth-inference/synthdid",
        "70c1ce3eac58e28c30b67435ca377bb48baa9b8a",
        "data/california_prop99.csv",
    )
    sha256 = "550d24c2f743507d097692d181bdbbf36c6168a39a0b6fc831cc89d98082f7de"
    roles: ClassVar[Mapping[str, Any]] = {
        "unit": "State",
        "time": "Year",
        "outcome": "PacksPerCapita",
        "treatment": "treated",
    }
    cite = (
        "Abadie, Diamond and Hainmueller (2010), Synthetic Control Methods for Comparative Case "
        "Studies"
    )


class Prop99Predictors(pw.Dataset):
    """Proposition 99 with predictors: income, beer, the share aged 15 to 24, and price."""

    name = "prop99_predictors"
    file = "prop99_predictors.csv"
    url = _on_github(
        "jgreathouse9/mlsynth", "62afd572182a6c6a28f083845f2c98722acfabe6", "basedata/P99data.csv"
    )
    sha256 = "e88bc9097100117191588c7bf091c85b5d53f8795fe41d6f19232c5b0b358c6f"
    roles: ClassVar[Mapping[str, Any]] = {
        "unit": "state",
        "time": "year",
        "outcome": "cigsale",
        "treated": "California",
        "start": 1989,
    }
    cite = (
        "Abadie, Diamond and Hainmueller (2010), Synthetic Control Methods for Comparative Case "
        "Studies"
    )


class CurrentPopulationSurvey(pw.Dataset):
    """Wages, hours and unemployment in 50 US states, 1979-2018, for placebo studies.

    Its laws are marked in the last year only: they say which states to treat in a simulation.
    """

    name = "cps"
    file = "cps.csv"
    url = _on_github(
        "synth-inference/synthdid", "70c1ce3eac58e28c30b67435ca377bb48baa9b8a", "data/CPS.csv"
    )
    sha256 = "b859140a1374b92e5de480d300d9971b633b13926cba88caf21db2cc03e214b3"
    roles: ClassVar[Mapping[str, Any]] = {
        "unit": "state",
        "time": "year",
        "outcome": "log_wage",
        "treatment": "min_wage",
    }
    cite = (
        "Current Population Survey, as prepared by Arkhangelsky, Athey, Hirshberg, Imbens and "
        "Wager (2021), Synthetic Difference-in-Differences"
    )


class PennWorldTable(pw.Dataset):
    """Log GDP of 111 countries, 1960-2007, for placebo studies.

    The columns `dem` and `educ` say which countries to treat in a simulation.
    """

    name = "penn"
    file = "penn.csv"
    url = _on_github(
        "synth-inference/synthdid", "70c1ce3eac58e28c30b67435ca377bb48baa9b8a", "data/PENN.csv"
    )
    sha256 = "f0d00c351aa4c82bee3d6e0b5cd5d7f9528487f28a3dd4b2cdea93a53d987c74"
    roles: ClassVar[Mapping[str, Any]] = {
        "unit": "country",
        "time": "year",
        "outcome": "log_gdp",
        "treatment": "dem",
    }
    cite = (
        "Penn World Table, as prepared by Arkhangelsky, Athey, Hirshberg, Imbens and Wager "
        "(2021), Synthetic Difference-in-Differences"
    )


class GenderQuotas(pw.Dataset):
    """Women in parliament in 119 countries, 1990-2015, with staggered gender quotas."""

    name = "quota"
    file = "quota.dta"
    url = _on_github(
        "Daniel-Pailanir/sdid",
        "7f06fd7200a80527682840f717f874e3b37e40e8",
        "simulations/cluster_data/quota_example_cluster.dta",
    )
    sha256 = "1af94902ce56a4798a3c2d139c4f40ae4a2579136f9fbf1a0126b0b72a44905a"
    roles: ClassVar[Mapping[str, Any]] = {
        "unit": "country",
        "time": "year",
        "outcome": "womparl",
        "treatment": "quota",
    }
    cite = "Bhalotra, Clarke, Gomes and Venkataramani (2023), via the Stata package sdid"


class StoreSales(pw.Dataset):
    """Weekly sales of 45 stores over 143 weeks, with no treatment."""

    name = "store_sales"
    file = "store_sales.csv"
    url = _on_github(
        "jgreathouse9/mlsynth",
        "62afd572182a6c6a28f083845f2c98722acfabe6",
        "basedata/walmart_weekly_sales.csv",
    )
    sha256 = "67804df817663386a1a2f555a791985bfa7a43740a0694e8e35e3573428702f8"
    roles: ClassVar[Mapping[str, Any]] = {"unit": "store", "time": "week", "outcome": "sales"}
    cite = "Public Walmart weekly sales, via the Python package mlsynth"


class Turnout(pw.Dataset):
    """Turnout in 47 US states over 24 elections, with staggered election-day registration."""

    name = "turnout"
    file = "turnout.parquet"
    url = _on_github(
        "jgreathouse9/mlsynth",
        "62afd572182a6c6a28f083845f2c98722acfabe6",
        "basedata/xu_edr_turnout.parquet",
    )
    sha256 = "af91280a5271a11a6d7f81d76b9e3747d7b81c588e8f21a7c454c80ca0c24ec7"
    roles: ClassVar[Mapping[str, Any]] = {
        "unit": "abb",
        "time": "year",
        "outcome": "turnout",
        "treatment": "policy_edr",
    }
    cite = "Xu (2017), Generalized Synthetic Control Method"


class MinimumWage(pw.Dataset):
    """Log teen employment in 500 US counties, 2003-2007, with staggered minimum wages."""

    name = "mpdta"
    file = "mpdta.csv"
    url = _on_github(
        "igerber/diff-diff",
        "3f8e9cb5ed9824c13e372cb8c3480ff7000918d6",
        "benchmarks/data/real/mpdta.csv",
    )
    sha256 = "2283bea1221a152420f98dfa20f633c5d054ea51d881115c8cd702a97bcd3167"
    roles: ClassVar[Mapping[str, Any]] = {
        "unit": "countyreal",
        "time": "year",
        "outcome": "lemp",
        "adoption": "first.treat",
    }
    cite = "Callaway and Sant'Anna (2021), Difference-in-Differences with Multiple Time Periods"
