"""From a model's log-density to draws. It sees a density and its latents, never a term or a family.

Read in this order:

- `target`: what a model must offer. `density` compiles it to a function of one vector.
- `hessian`: that function's curvature, and `newton` the climb, for `modes` and `laplace`.
- `run`: the steps of a fit, from a target to draws.
- `modes`: the search for the mode, and the normal approximation there.
- `laplace`: draws from that approximation, or from a mixture of such, and a check of them.
- `transport`: coordinates in which the posterior is close to a standard normal.
- `sampling`: NUTS in those coordinates, and its warm-up.
- `cholesky`: factors of large curvatures, for `laplace` and `transport`.

Throughout, x is the model's unconstrained vector, and z a vector in a transport's coordinates.
"""
