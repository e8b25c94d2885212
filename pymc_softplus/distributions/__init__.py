"""Log-densities as scalar functions, with their tails, quantiles and draws.

A function of `Expr` arguments is traced by ``_kernel``, which compiles it with its gradients. Both
branches of its ``where`` are computed, and NaN (from ``only_if``) switches a ``series`` off.

Read in this order:

- ``shortcuts``, ``tiles``: quick forms for large arrays, with an exact form behind them.
- Counts: ``counts`` (the Poisson) and ``negative_binomial``; ``count_tails`` and
  ``count_quantiles``, which serve both; then ``zeros`` and ``hurdle``, which change P(0).
- Extremes: ``extremes``, then ``generalized_pareto`` and ``generalized_extreme_value``.
- For priors: ``spherical_t``, ``markov`` and ``transforms``.
"""
