"""Run fits, and keep their draws as a `Posterior`.

Read `inferring` first. `exceedance` adds a Pareto fit's second regression, `prior_groups` draws the
prior for ArviZ, and `stability` fits a Pareto distribution above each of many thresholds.
"""
