"""Fit textbook models with nothing but the defaults, as a new user would, up to the plots.

    python validation/field.py [--seed N] [text that a model's name must contain ...]

A fit passes if it raises no warning but a `ModelWarning`, whose advice must then work, and its
coefficients lie within a third of a posterior sd of their `field_references` under the same links,
wherever there are any. The exit code is the number of failures. Each line also counts the rows that
LOO doubts, before and after its repair, and says how much wider the robust fit is, with a ! if the
fit has warned of its model. Its two times are the processor's seconds for the fit, and up to the
last plot.
"""

import argparse
import re
import sys
import time
import warnings

import matplotlib
import numpy as np
import pandas as pd
from field_models import MODELS, Model
from field_references import gap_to_reference
from matplotlib import pyplot
from matplotlib.axes import Axes

import pymc_softplus as pms


def restricted_mean(fit: pms.Fit, limit: float) -> pd.DataFrame:
    """Give its average, less the lower bound if a notice says that some draws are infinite."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = fit.average(what=pms.RestrictedMean(limit))
    is_announced = any("is infinite in" in str(each.message) for each in caught)
    return table.drop(columns="lower") if is_announced else table


def ask(fit: pms.Fit, data: pd.DataFrame) -> list[Axes]:
    """Ask further questions, by the column of fewest values, and return their plots."""
    counts = data.dropna(axis=1).nunique()
    by = counts[counts > 1].idxmin()
    median = fit.average(what=pms.Quantile(0.5))["estimate"].item()
    survival = pms.Survival(median)
    tables = [fit.average(what=survival), restricted_mean(fit, median)]
    if counts[by] <= 20:
        tables.append(fit.effects(survival, by=by).iloc[:, :3])
    groups = fit._posterior.grouping_columns
    if groups and not fit._posterior.binding.specification.lags:  # which need their times
        population = data.drop(columns=groups).head(20)
        tables.append(fit.average(population, survival, new_groups="average"))
    if not all(np.isfinite(table.to_numpy()).all() for table in tables):
        raise ValueError("an average or an effect by subgroup is not finite")
    return [fit.plot_residuals(by), fit.plot_survival(by=by), *fit.plot_worm(by=by)]


def look_ahead(fit: pms.Fit, data: pd.DataFrame) -> list[Axes]:
    """Forecast the last rows of the first series again, backtest the fit, and return two plots."""
    series = fit._posterior.binding.specification.options["series"]
    rows = (data[data[series] == data[series].iloc[0]] if series else data).tail(3)
    numbers = [fit.forecast(rows), fit.forecast(rows, total=True), fit.backtest().elpd]
    if not all(np.isfinite(np.asarray(x)).all() for x in numbers):
        raise ValueError("a forecast or the backtest is not finite")
    return [fit.plot_forecast(rows), fit.plot_autocorrelation()]


def use(fit: pms.Fit, data: pd.DataFrame) -> None:
    """Read, check and plot a fit. Notices of infinite means or doubtful rows are its right."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        effects = fit.effects(next(iter(fit.links)))
        numbers = [fit.predict_quantile(q=0.9), fit.residuals(random_seed=1), fit.loo().elpd]
        if not all(np.isfinite(np.asarray(x)).all() for x in [*numbers, effects["estimate"]]):
            raise ValueError("a prediction, residual, effect or criterion is not finite")
        repr(fit)
        axes = [fit.plot_worm(), *(fit.plot_effect(x) for x in effects.index[:1] if x in data)]
        axes += ask(fit, data)
        if fit._posterior.binding.history:
            axes += look_ahead(fit, data)
    for ax in axes:
        ax.figure.canvas.draw()
    pyplot.close("all")


def widening(fit: pms.Fit, advice: str) -> float:
    """Make the fit robust, as any advice says, and give the largest ratio of a summary's sd."""
    along = re.search(r"time='(.+?)'", advice)
    robust = fit.robust(time=along[1] if along else None)
    ratios = robust.summary()["sd"] / fit.summary()["sd"]
    numbers = [fit.check()["figure"], robust.predict_quantile(q=0.9), ratios]
    if not all(np.isfinite(np.asarray(x)).all() for x in numbers):
        raise ValueError("a check, or a figure of the robust fit, is not finite")
    # Under very long tails an sd is mostly noise, so the interval must be narrower too.
    widths = [table["upper"] - table["lower"] for table in (robust.summary(), fit.summary())]
    if np.maximum(ratios, widths[0] / widths[1]).min() < 0.97 or "too narrow" in repr(robust):
        raise ValueError("the robust fit is narrower than the fit, or still warns")
    return ratios.max()


def run(model: Model, link: str, seed: int = 1, whole: bool = True) -> tuple[str, list[str]]:
    """Give a line of figures, and what went wrong."""
    data, start = model.data(), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        fit = model.regression(link).fit(data, random_seed=seed, progressbar=False)
    seconds, table = time.process_time() - start, fit.summary()
    notices = [each for each in caught if issubclass(each.category, UserWarning)]
    faults = [str(each.message) for each in notices if each.category is not pms.ModelWarning]
    advice = " ".join(str(each.message) for each in notices if each.category is pms.ModelWarning)
    gap = gap_to_reference(model, link, fit, data, seed) if whole else np.nan
    if gap > 1 / 3:
        faults.append(f"a mean lies {gap:.2f} sd from its reference")
    start = time.process_time()
    if whole:
        use(fit, data)
    to_plots = seconds + time.process_time() - start
    tuning = fit._posterior.draws.tuning
    line = (
        f"{seconds:5.1f} s {to_plots:5.1f} s  {tuning['attempts']} attempt(s) "
        f"x{tuning['thin']:<2} ESS {table['ess_bulk'].min():5.0f}  gap {gap:4.2f}"
    )
    if whole:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            before, after = (len(fit.loo(repair=x).unreliable) for x in (False, True))
        line += f"  LOO doubts {before:2} -> {after}"
        line += f"  robust x{widening(fit, advice):<4.1f}{'!' if advice else ' '}"
    return line, faults


if __name__ == "__main__":
    matplotlib.use("agg")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--links", nargs="+", default=None)
    parser.add_argument("--fit-only", action="store_true")
    arguments = parser.parse_args()
    chosen = [model for model in MODELS if any(text in model.name for text in arguments.names)]
    failures = runs = 0
    for model in chosen:
        for link in (arguments.links if model.linked else None) or model.links:
            try:
                line, faults = run(model, link, arguments.seed, not arguments.fit_only)
            except ValueError as error:
                line, faults = "", [repr(error)]
            failures, runs = failures + bool(faults), runs + 1
            print(f"{'FAIL' if faults else 'ok':4} {line}  {link:8} {model.name}", flush=True)
            print("".join(f"       {fault}\n" for fault in faults), end="", flush=True)
    print(f"{runs - failures} passed, {failures} failed")
    sys.exit(failures)
