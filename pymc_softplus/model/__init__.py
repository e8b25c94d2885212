"""From a specification and a table to a PyMC model.

Read in this order:

- `specification`: a regression before it meets data.
- `binding`: what it learns from its fitted rows, with which it turns any table into `rows`.
  `typical` finds each parameter's size, helped by `correction` and `tail_check`. `history` and
  `memory` hold what terms in time take from the rows.
- `predictor`: one parameter as terms, a link and `priors`.
- `columns`: its design in the latent values, and X'WX.
- `row_priors`: the factors of the default priors that act on the parameter in each row.
- `likelihood`: the response as data, observed through the random variable in `observed`.
- `forms`: why one posterior has two graphs. `compiled` builds the one that a fit runs, and `held`
  the one that users get. Both take their data as `inputs`.
- `plans`: the first of those as the function that inference calls.
- `problem`: all of these together, which is what the later layers use.
- `latent` and `hints`: what inference is told about the model.
- `prior_draws`: draws from the prior, and its density at any draws.
"""
