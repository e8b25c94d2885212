"""The free variables of a predictor, and their priors.

A predictor's prior is made of independent parts. Read in this order:

- `setting`: what all parts share, above all the origin and unit of η.
- `base`: `PriorPart`, the interface of a part, and the three forms that its values take.
- `sources`: how one statement of a prior gives its graph, its draws and its log-density.
- `coefficients`: the part for the linear terms. `sparse` is a quicker form of their product.
- `shrinkage`: the part for one penalised term, with its `scales`. `covariance` extends it to
  levels that have several effects, and `chain` to levels that follow one another in time.
- `recursion`: the part for any feedback.
- `sharpness`: the part for the link, whose sharpness may be estimated.
- `user` and `own_prior`: a `Prior` that the user sets on a term, and its variable in a model.

The factors of the default prior that act on each row are in `model.row_priors`.
"""
