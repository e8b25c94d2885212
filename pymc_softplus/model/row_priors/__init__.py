"""The factors of the default priors that act on the parameter in each fitted row.

They multiply the priors in `model.priors`. Read in this order:

- `base`: `RowPrior`, the interface of such a factor.
- `wall` and `floor`: two that keep a parameter from where the likelihood is unbounded.
- `noise`: what takes the place of a floor beside ``ar()``.
- `jeffreys`: Jeffreys' factor. It is built on the columns in `population`, and on `leverage`.
- `determinant`: that factor in a block, which has no pilot estimate.
- `defaults`: which of them a regression has, and how all adapt to a pilot estimate.
- `widening`: how the scale of the other default priors adapts to it.
"""
