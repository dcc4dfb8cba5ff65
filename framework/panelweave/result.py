"""What a fit returns: its tables, further analyses, and every way to show them."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.diagnostics.interface import Diagnosis, Diagnostic
from panelweave.numerics.arrays import Floats
from panelweave.report import storage
from panelweave.report.record import Record, built
from panelweave.tables.best_arms import best_arm_table
from panelweave.tables.covariance import covariance_table, row_labels
from panelweave.tables.fitted import weight_table
lazy from panelweave.report import page, plots
lazy from panelweave.report.summary import summary


@attrs.frozen(eq=False, repr=False)
class Result(Record):
    """Estimates, warnings and diagnostics, with the resolved config that reproduces them.

    Printing, plotting or saving a result does not change it, and every table is a copy.

    Attributes
    ----------
    config
        The full config, defaults included. `pw.run(result.config)` gives the same numbers.
    about
        Plain facts: the panel's size, how each interval was obtained, and the provider and
        citation of each part.

    Examples
    --------
    >>> import panelweave as pw
    >>> roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    >>> result = pw.fit(pw.demo_data(), **roles, estimands=["att", "cohort"])
    >>> result.tidy()["estimand"].unique().tolist()
    ['att', 'cohort']
    >>> bool(np.allclose(np.diag(result.vcov("cohort")), result.tidy()["se"][1:] ** 2))
    True
    >>> result.placebo_in_time([2, 4])["shift"].tolist()
    [2, 4]
    """

    def weights(self, unit: Any = None) -> pd.DataFrame:
        """Unit and time weights: `kind, label, weight, target, arm, cohort, start`.

        Parameters
        ----------
        unit
            Give only the weights that build this unit's counterfactual.
        """
        if unit is None:
            return self.table("weights")
        return weight_table(self._live().refits.fit, unit)

    def counterfactual(self) -> pd.DataFrame:
        """Each modelled cell: `unit, time, arm, treated, observed, counterfactual, effect`."""
        return self.table("counterfactual")

    def bands(self) -> pd.DataFrame:
        """Bands that cover all the rows of an event study at once: `estimate, lower, upper`."""
        return self.table("bands")

    def best_arms(self, goal: Literal["highest", "lowest"] = "highest") -> pd.DataFrame:
        """Each unit's best arm by the estimand `arm_mean`.

        Parameters
        ----------
        goal
            Which outcome is best.

        Returns
        -------
        DataFrame
            `unit, arm, estimate`; the `margin` over the `runner_up`; the margin that `noise` alone
            could give; and whether the choice is `within_noise`, which needs intervals.
        """
        rows = self.tidy().query("estimand == 'arm_mean'").dropna(subset="estimate")
        if rows.empty or goal not in ("highest", "lowest"):
            raise PanelweaveError(
                'The best arm needs the estimand "arm_mean", and `goal` "highest" or "lowest".'
            )
        return best_arm_table(rows, goal)

    def policy_value(
        self, goal: Literal["highest", "lowest"] | None = None, folds: int | None = None
    ) -> pd.DataFrame:
        """What following `best_arms` gains over giving every unit the best single arm.

        Each unit is advised by a fit that cannot see its outcomes after the start. It assumes
        that arms were assigned at random, with the same chances for every unit.

        Parameters
        ----------
        goal
            Which outcome is best; "highest" by default. A gain is positive either way.
        folds
            How many times to refit, each time with other units held out; 10 by default.

        Returns
        -------
        DataFrame
            One row: `estimate, se, lower, upper, best_single_arm, units`, per unit and period.
            The result keeps it as `policy_value`.
        """
        return self._kept("policy_value", goal=goal, folds=folds)

    def monitor(self, periods: int | None = None, every: int | None = None) -> pd.DataFrame:
        """The mean effect so far at each look, with intervals that hold over all planned looks.

        Parameters
        ----------
        periods
            The planned number of treated periods. With it, earlier rows never change as data
            arrive. By default the test is taken to end with the data.
        every
            Periods between looks; 1 by default.

        Returns
        -------
        DataFrame
            `look, time, estimate, se, lower, upper, alarm`. The result keeps it as `monitor`.

        Examples
        --------
        >>> import panelweave as pw
        >>> roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
        >>> result = pw.fit(pw.demo_data().query("week <= 31"), **roles)
        >>> bool(result.monitor(periods=12)["alarm"].any())
        True
        """
        return self._kept("monitor", periods=periods, every=every)

    def vcov(self, estimand: str | int = 0) -> pd.DataFrame:
        """The covariance matrix of an estimand's rows. Its diagonal is the square of `se`.

        Parameters
        ----------
        estimand
            Its name, or its place among those that were asked for.

        Returns
        -------
        DataFrame
            Labelled on both sides by the rows' `group`, `time` or `arm`. A row that has no
            standard error is NaN.
        """
        rows, deviations = self._drawn(estimand, "deviations")
        if (table := covariance_table(rows, deviations)) is None or rows["se"].isna().all():
            raise self._lacking(rows, "covariance")
        return table

    def replicates(self, estimand: str | int = 0) -> pd.DataFrame:
        """An estimand's value in each refit of a variance that resamples.

        Parameters
        ----------
        estimand
            Its name, or its place among those that were asked for.

        Returns
        -------
        DataFrame
            A row for each refit, NaN if it failed, and the columns of `vcov`. Bootstrap refits
            scatter around the estimate, and placebos around zero.
        """
        rows, replicates = self._drawn(estimand, "replicates")
        if replicates is None:
            raise self._lacking(rows, "refits")
        return pd.DataFrame(replicates, columns=row_labels(rows))

    def _drawn(self, estimand: str | int, kind: str) -> tuple[pd.DataFrame, Floats | None]:
        """An estimand's rows of `tidy`, and the (draws, rows) matrix of this kind if it has one."""
        rows = self.tidy()
        sizes = self.about.get("rows") or rows.groupby("estimand", sort=False).size()
        ends = np.cumsum([0, *sizes])
        names = rows["estimand"].iloc[ends[:-1]].tolist()
        places = [place for place, name in enumerate(names) if estimand in (place, name)]
        if len(places) != 1:
            hint = f"Give its place: one of {places}." if places else suggest(estimand, names)
            how_often = "more than once" if places else "nowhere"
            raise PanelweaveError(f"{estimand!r} is {how_often} in this fit's `estimands`. {hint}")
        rows, draws = rows[slice(*ends[places[0] :][:2])], self._draws.get(f"{kind} {places[0]}")
        if draws is None:
            return rows, None
        return rows, built(draws)["value"].to_numpy(copy=True).reshape(-1, len(rows))

    def _lacking(self, rows: pd.DataFrame, what: str) -> PanelweaveError:
        name = rows["estimand"].iloc[0]
        return PanelweaveError(
            f"This result holds no {what} for {name!r} ({self.about['inference'][name]}). Fit "
            "with a variance that refits, such as `bootstrap` or `placebo`."
        )

    def diagnose(self, name: str | Diagnostic, /, **options: Any) -> Diagnosis:
        """Run one diagnostic, however long it takes. The result does not change.

        Parameters
        ----------
        name
            A diagnostic of `panelweave list`, or an instance.
        options
            Its options. One that is left out, or None, is as the config's `diagnostics` has it.

        Returns
        -------
        Diagnosis
            Its `verdict`, `value`, `detail` and `tables`. A loaded result gives those it stored.
        """
        options = {key: value for key, value in options.items() if value is not None}
        if isinstance(name, str) and name in self._stored and not options:
            return attrs.evolve(self._stored[name])
        return attrs.evolve(self._live().run(self._live().configured(name, options)))

    def _kept(self, name: str, **options: Any) -> pd.DataFrame:
        """A diagnostic's table. From now on the result has it, as if the config had named it."""
        options = {key: value for key, value in options.items() if value is not None}
        if name in self._tables and not self.can_refit and not options:
            return self.table(name)
        diagnostic = self._live().configured(name, options)
        table = self.diagnose(diagnostic).table
        self._live().named[name] = diagnostic
        return table

    def placebo_in_time(self, shifts: Sequence[int] | None = None) -> pd.DataFrame:
        """The effect, which should be zero, had treatment begun earlier.

        Parameters
        ----------
        shifts
            How many periods earlier; by default a sixth, a third and half of the history.

        Returns
        -------
        DataFrame
            `shift, estimate, se, lower, upper, p_value`. The result keeps it as `placebo_time`.
        """
        return self._kept("placebo_time", shifts=shifts)

    def placebo_in_space(self, most: int | None = None) -> pd.DataFrame:
        """The treated units' error after treatment over their error before, beside placebos'.

        Parameters
        ----------
        most
            The most controls to refit as if treated; 200 by default.

        Returns
        -------
        DataFrame
            `cohort, unit, treated, rmse_before, rmse_after, ratio, p_value, compared`. The
            result keeps it as `placebo_space`, and the gaps as `placebo_paths`.
        """
        return self._kept("placebo_space", most=most)

    def leave_one_out(self, most: int | None = None) -> pd.DataFrame:
        """The mean effect without each of the heaviest donors.

        Parameters
        ----------
        most
            How many donors to try; 50 by default.

        Returns
        -------
        DataFrame
            `donor, weight, estimate, change`. The result keeps it as `leave_one_out`.
        """
        return self._kept("leave_one_out", most=most)

    def pretrend(self) -> pd.DataFrame:
        """Tests of whether the treated units left their counterfactual before treatment.

        Returns
        -------
        DataFrame
            `test, statistic, p_value`. The row `wald` is the classical joint test of the event
            study's leads, where the variance supports it.
        """
        return self.diagnose("pretrend").table

    def sensitivity(self, multiples: Sequence[float] | None = None) -> pd.DataFrame:
        """The mean effect's interval if the counterfactual drifts as it did before treatment.

        Parameters
        ----------
        multiples
            Bounds on the drift in each period after the start, as multiples of the largest that
            was seen before it.

        Returns
        -------
        DataFrame
            `multiple, bias, lower, upper`.
        """
        return self.diagnose("sensitivity", multiples=multiples).table

    def backtest(self, origins: int | None = None) -> pd.DataFrame:
        """The errors of forecasts made from earlier periods, beside naive forecasts'.

        Parameters
        ----------
        origins
            How many of the last periods to forecast from; by default a quarter, at most 30.

        Returns
        -------
        DataFrame
            `step, forecast, mse, mae, cells, skipped, origins, failed`. The result keeps it as
            `backtest`, with a warning if a naive forecast clearly won.
        """
        return self._kept("backtest", origins=origins)

    def summary(self, *, verbose: bool = False) -> str:
        """The answer and whether to trust it, as text. `verbose` adds every diagnostic table."""
        return summary(self, verbose=verbose)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return page.fragment(self)

    def plot(self, kind: Any = None, **options: Any) -> Figure:
        """A matplotlib figure.

        Parameters
        ----------
        kind
            The name of a plot, or a `pw.Plot`; by default the one that shows the main finding.
        options
            The plot's options, and the figure's `width` in inches.
        """
        return plots.plot(self, kind, **options)

    def plot_data(self, kind: Any = None, **options: Any) -> pd.DataFrame:
        """The table behind the figure that `plot` draws for the same arguments."""
        return plots.plot_data(self, kind, **options)

    def report(self, path: str | Path) -> Path:
        """Write the answer, checks, figures and config to one HTML file, and return its path."""
        return page.write_report(self, Path(path))

    def save(self, path: str | Path) -> Path:
        """Write every table to versioned JSON that `pw.load` reads, and return its path."""
        return storage.save(self, Path(path))


def load(path: str | os.PathLike[str]) -> Result:
    """Open a saved result. This never runs code, and needs neither the data nor the plugins.

    Parameters
    ----------
    path
        A file from `Result.save` or `--out`, or the output of `--format json`.

    Returns
    -------
    Result
        With the same tables, plots and report. It cannot refit.

    Examples
    --------
    >>> import tempfile
    >>> import panelweave as pw
    >>> roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    >>> result = pw.fit(pw.demo_data(), **roles, method="did", variance="none")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pw.load(result.save(f"{folder}/result.json")).att == result.att
    True
    """
    return storage.restore(path, Result)
