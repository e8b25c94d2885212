"""Models that the user holds.

`model.forms` says how they differ from the form that a fit runs. Read in this order:

- `graph`: one predictor in such a model, and `new_levels`, its groups that were not fitted.
- `joint_prior`: the one free variable for all values that a factor on the rows ties together.
- `regression`: a whole regression, for `Regression.build`.
- `blocks`: one predictor in a model of the user's own, with any `offset`.
- `owners`: how a model, and every copy of it, knows which of those it holds.
- `replay`: `set_data`, which puts new rows into them.
- `fingerprint`: the variable by which a model refuses draws that were made for other rows.
"""
