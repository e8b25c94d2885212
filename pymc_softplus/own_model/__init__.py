"""A PyMC model of the user's own: its blocks, and our sampler for it. Read in this order.

- `coordinates`: the latents in which any model is sampled.
- `structure`: what blocks declare of those, and `hierarchy`, what is found in other variables.
- `compiled`: the model's log-density and variables, as plans of the latents.
- `target`: that, with the model's present data, as what inference works on.
- `sampling`: the front, `sample`. `container` labels its draws as PyMC does.
- `predictor`: the front that adds a block.
"""
