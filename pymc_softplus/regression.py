"""`Regression`, and the prebuilt models."""

from concurrent.futures import Executor
from typing import Any

import pymc as pm

from pymc_softplus import batch
from pymc_softplus._types import Seed, Table
from pymc_softplus.choosing.front import compare_links
from pymc_softplus.errors import check_choice
from pymc_softplus.families import as_family
from pymc_softplus.families.base import Family
from pymc_softplus.fit.front import Fit
from pymc_softplus.fit.link_choice import LinkChoice
from pymc_softplus.fit.making import fit_table
from pymc_softplus.fitting.inferring import held_model
from pymc_softplus.inference.run import settle
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.model.problem import Problem
from pymc_softplus.model.specification import specify


class Regression:
    """A regression in which every parameter of the response may have a formula.

    Parameters
    ----------
    formula : str
        The response and the first parameter's terms, as in ``"y ~ x + s(z) + (1 | group)"``.
    family : str or Family
        ``"normal"``, ``"poisson"``, ``"negative_binomial"``, ``"negative_binomial_linear"``,
        ``"hurdle_negative_binomial"``, ``"generalized_pareto"``, ``"gamma"``, ``"lognormal"``,
        ``"student_t"``, ``"hurdle_poisson"``, ``"zero_inflated_poisson"``,
        ``"zero_inflated_negative_binomial"``, ``"bernoulli"``, ``"binomial"``, ``"beta"``,
        ``"weibull"``, ``"hurdle_gamma"``, ``"tweedie"``, ``"sinh_arcsinh"``,
        ``"generalized_extreme_value"``, ``"com_poisson"``, ``"box_cox_normal"``, ``"box_cox_t"``,
        or a family of your own.
    **options
        For any other parameter a one-sided formula, such as ``sigma="~ x"``, or a number that fixes
        it, such as ``nu=4``. And:

        - ``links``: a link or its name for any parameter, as in ``{"mu": "exp"}``.
        - ``priors``: omitted for weak priors that scale with the data, ``"flat"``, or by
          parameter either ``"flat"`` or a `Prior` for any term.
        - ``weights``: a column of whole-number frequencies.
        - ``precision``: a column that divides each row's variance, such as the number of units that
          it averages. For the normal, lognormal, Student-t, Gamma and Tweedie families.
        - ``missing``: ``"raise"`` (the default) or ``"drop"`` for incomplete rows.
        - ``exposure``: a column that multiplies mu after the link, for counts and amounts.
        - ``neighbours``: for each ``mrf(column)``, its graph, as in ``{"region": graph}``.
        - ``time``: a column of dates or numbers on a regular grid, for ``ar()``, ``lag(x, k)`` and
          ``feedback(k)``. ``series`` is a column that splits the rows into independent series.
        - ``trials``: a column or a number, for the binomial family.
        - ``event``: a column that is 1 where the response was seen, and 0 where it is only known
          to be exceeded.
        - ``censored``: ``(lower, upper)`` limits, each a number, a column or None. A response at
          or past one is only known to lie there or beyond.
        - ``interval``: a column of upper ends, the response being the lower.
        - ``truncated``: ``(lower, upper)`` limits outside which no row could have been seen.
        - ``threshold`` or ``threshold_quantile``, and ``exceedance``, for the Pareto family.

    Examples
    --------
    >>> Regression("foodexp ~ income", family="gamma", links={"mu": "exp"})
    gamma regression
      foodexp ~ income    mu: exp link; default priors
      alpha ~ 1           alpha: exp link; default priors
    """

    def __init__(self, formula: str, family: str | Family, **options: Any) -> None:
        self._specification = specify(as_family(family), formula, options)
        self._specification.check_as_meant()

    def __repr__(self) -> str:
        spec = self._specification
        return "\n".join([f"{spec.family.name} regression", *spec.lines(spec.links)])

    def build(self, data: Table) -> pm.Model:
        """Give the model for a table, as a plain PyMC model.

        Parameters
        ----------
        data : table
            A pandas, polars or pyarrow table, or a dict of columns. It is not modified.

        Returns
        -------
        pymc.Model
            With each parameter's coefficients recorded as ``{parameter}_coef``.
        """
        return held_model(settle(Problem.of(self._specification, data)))

    def fit(
        self,
        data: Table,
        method: str = "nuts",
        draws: int = 1000,
        chains: int = 4,
        random_seed: Seed = None,
        progressbar: bool = True,
        **options: Any,
    ) -> Fit:
        """Find the mode, and draw from the posterior.

        Parameters
        ----------
        data : table
            A pandas, polars or pyarrow table, or a dict of columns. It is not modified.
        method : {"nuts", "laplace", "prior"}, default "nuts"
            ``"laplace"`` draws from the normal approximation at the mode, or with smooths or groups
            from a mixture of such over their scales. ``"prior"`` draws from the prior.
        draws, chains : int, default 1000 and 4
        random_seed : int, optional
            The same seed gives the same draws.
        progressbar : bool, default True
        **options
            - ``sampler``: ``"nutpie"`` (the default), or ``"pymc"`` for PyMC's own NUTS.
            - ``tune``, ``target_accept``: without them the fit tunes itself, and follows an
              attempt that fails the convergence checks with a better one.
            - ``max_treedepth``: the limit on doublings of a trajectory. By default it is 10, and 7
              in the first attempt of a fit that tunes itself.
            - ``cores``: how many chains, or other parts of the fit, run at once; by default, all.

        Returns
        -------
        Fit

        Warns
        -----
        ConvergenceWarning
            On divergences, an R-hat above 1.01, a low effective sample size, a poor Laplace
            approximation, a second mode that the draws miss, or flat priors that leave the
            posterior improper.
        PriorWarning
            If a default prior conflicts with the data.
        """
        given = {"method": method, "draws": draws, "chains": chains, "random_seed": random_seed}
        checked = Options.checked(**given, progressbar=progressbar, **options)
        return fit_table(self._specification, data, checked)

    def compare_links(
        self,
        data: Table,
        parameter: str | None = None,
        *,
        executor: Executor | None = None,
        **fit_arguments: Any,
    ) -> LinkChoice:
        """Say whether the data prefer additive or multiplicative effects on a parameter.

        The model is fitted under ``Softplus("auto")``, under exp, and under a softplus between
        them with ``a`` at 1 over the parameter's typical size. `Fit.loo` scores each, or with
        terms in time `Fit.backtest`. A link wins only by more than two standard errors and 4 in
        elpd. For a probability, `SoftClip` takes the place of the softplus, and the logistic link
        that of exp.

        The verdict must survive challengers. If letting straight lines bend gains clearly, the
        links are compared with those curves. If products of the variables then gain at least half
        of the gap between the softplus and exp, the verdict is ``"neither"``.

        Parameters
        ----------
        data : table
        parameter : str, optional
            By default the first one with a softplus or softclip link, or else the family's main
            probability. The others keep their links.
        executor : concurrent.futures.Executor, optional
            Runs the fits, with the same result.
        **fit_arguments
            As for `fit`.

        Returns
        -------
        LinkChoice
            With ``verdict, table, fits, best`` and ``plot()``.
        """
        options = Options.checked(**fit_arguments)
        return compare_links(self._specification, data, parameter, executor, options)

    def fit_many(
        self, datasets: batch.Tables, executor: Executor | None = None, **fit_arguments: Any
    ) -> list[Fit]:
        """Fit several tables, compiling once in each worker.

        Parameters
        ----------
        datasets : list or dict of tables
            A dict's keys name the tables in messages.
        executor : concurrent.futures.Executor, optional
            Such as a process pool, or Dask's ``client.get_executor()``.
        **fit_arguments
            As for `fit`. Each table gets its own seed from ``random_seed``, whatever the executor.

        Returns
        -------
        list of Fit
            In the order of the tables.

        Raises
        ------
        DataError, SpecificationError or RuntimeError
            After all tables were tried, if any failed. The error's ``fits`` holds the finished
            fits, with None for each failure, and its ``failures`` holds the errors by name.
        """
        options = Options.checked(**fit_arguments)
        return batch.fit_many(self._specification, datasets, executor, options)


class LocationScaleRegression(Regression):
    """A normal response with mean ``mu`` (identity link) and scale ``sigma`` (softplus).

    Parameters
    ----------
    formula : str
    sigma : str or float, optional
        A one-sided formula, or a fixed value.
    **options
        ``links``, ``priors``, ``weights``, ``precision`` and ``missing``, as for `Regression`.
    """

    def __init__(self, formula: str, sigma: str | float | None = None, **options: Any) -> None:
        super().__init__(formula, "normal", sigma=sigma, **options)


class PoissonRegression(Regression):
    """Counts with mean ``mu`` (softplus link).

    Parameters
    ----------
    formula : str
    **options
        ``exposure``, ``links``, ``priors``, ``weights`` and ``missing``, as for `Regression`.
    """

    def __init__(self, formula: str, **options: Any) -> None:
        super().__init__(formula, "poisson", **options)


class NegativeBinomialRegression(Regression):
    """Overdispersed counts with mean ``mu`` (softplus link), and ``alpha`` or ``phi`` (exp).

    Parameters
    ----------
    formula : str
    variance : {"quadratic", "linear"}, default "quadratic"
        ``mu + mu**2 / alpha``, or ``mu (1 + phi)``.
    **options
        A one-sided formula for ``alpha`` or ``phi``, and ``exposure``, ``links``, ``priors``,
        ``weights`` and ``missing``, as for `Regression`.
    """

    def __init__(self, formula: str, *, variance: str = "quadratic", **options: Any) -> None:
        forms = {"quadratic": "negative_binomial", "linear": "negative_binomial_linear"}
        check_choice("variance", variance, forms)
        super().__init__(formula, forms[variance], **options)


class HurdleNegativeBinomialRegression(Regression):
    """Counts that are positive with probability ``psi`` (logistic link).

    The positive ones are negative binomial, with ``mu`` (softplus) and ``alpha`` (exp) before
    truncation.

    Parameters
    ----------
    formula : str
    **options
        One-sided formulas for ``psi`` and ``alpha``, and ``exposure``, ``links``, ``priors``,
        ``weights`` and ``missing``, as for `Regression`.
    """

    def __init__(self, formula: str, **options: Any) -> None:
        super().__init__(formula, "hurdle_negative_binomial", **options)


class GeneralizedParetoRegression(Regression):
    """Excesses over a threshold, with scale ``sigma`` (exp link) and shape ``xi`` (softplus 5).

    Parameters
    ----------
    formula : str
        The response on its own scale, and the terms of ``sigma``.
    threshold : float or str, default 0
        A number or a column. Rows above it are fitted.
    threshold_quantile : float, optional
        Sets the threshold at this quantile of the response instead.
    **options
        A one-sided formula for ``xi``, and ``links``, ``priors``, ``weights`` and ``missing``, as
        for `Regression`. ``links={"xi": "identity"}`` allows a light tail.
        ``exceedance`` is a one-sided formula for the chance to lie above the threshold, by default
        with the terms of ``sigma`` and ``xi``.
    """

    def __init__(
        self,
        formula: str,
        *,
        threshold: float | str = 0,
        threshold_quantile: float | None = None,
        **options: Any,
    ) -> None:
        options |= {"threshold": threshold, "threshold_quantile": threshold_quantile}
        super().__init__(formula, "generalized_pareto", **options)
