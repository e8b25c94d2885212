"""The compiled changes of variables, one in each file. The folder above chooses their numbers.

A layer f turns a log-density of ``mapped`` into one of ``point``, where mapped = f(point):

    value(point) = inner value(mapped) + log |J|,   with J the Jacobian matrix of f.

Both are a `Stage`, so layers can wrap one another. Each applies f, calls the inner stage, and
carries the gradient back through f by the chain rule.

Read `base` first, for how compiled code sees memory, and then `affine`, the simplest layer.

- `conditional`, `sloped`: whiten values whose priors have scales.
- `chain`: whitens a Markov chain.
- `gain`: how both of those follow the noise.
- `sweep`: any sparse linear layer.
- `spline`, `margins`, `coupling`: the cubic B-spline, and the two layers that are made of it.
- `fence`: keeps every point inside a support that has an edge.
- `callbacks`: the two ends of a chain of stages.

The code is compiled with fast-math, which may reorder sums. Even splitting a loop in two can
therefore change the last digits of a density, and with them the draws that a seed gives.
"""
