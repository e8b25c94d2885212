"""Draws from an approximation of the posterior, with a check of it. Read in this order.

- `at_mode`: the normal approximation at the mode, for a model without smooths or groups. It
  also stands in, with a warning, where the next one fails outright.
- `nested`: for any other model, a mixture of normal approximations, each for given scales.
  The files below are its steps.
- `inner`: the curvature of the other values, and its factor. For several large groups that comes
  from `schur`, which leaves the largest problems to `lanczos`.
- `conditional`: their normal approximation for given scales, and the mass under it.
- `levels`, `profiles`: quadrature in its place, for a group whose levels are far from normal.
- `marginal`: the scales' own distribution, from those masses.
- `next_order`: what the normal approximations leave out.
- `effort`, `mixture`: how many nodes are taken, and their weights.
- `drawing`: draws from the mixture.
- `ridge`, `check`: when not to trust the result.

Where either approximation fails its check, `reweighting` corrects it, if the model is small enough.
"""
