"""Models that the user holds, and samples with PyMC itself.

`model.forms` says how they differ from the form that a fit runs. Read in this order:

- `graph`: one predictor in such a model.
- `regression`: a whole regression, for `Regression.build`.
- `blocks`: `predictor`, which adds one to a model of the user's own.
- `replay`: `set_data`, which puts new rows into either.
- `fingerprint`: the variable by which a model refuses draws that were made for other rows.
"""
