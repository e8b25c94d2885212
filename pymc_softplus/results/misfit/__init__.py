"""What to do when the model is only roughly true: find out, and widen the draws.

Read `expansion` first: the log-likelihood to second order, with group effects taken out by
`levels`. On it stand:

- `sandwich`: the coefficients' covariance from the scores of rows or clusters, and `serial`: that
  along time. `units` reads the clusters and the times, and `chance` says how far a true model
  moves that covariance;
- `additions`: score tests for curves, products and a finer basis;
- `findings`: the checks of a fit, as a table and as warnings;
- `spreading`: draws that have the sandwich covariance.
"""
