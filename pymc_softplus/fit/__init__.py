"""The public face of a fit: classes whose methods hand their arguments to the layers below.

`front` has `Fit`, which takes its questions from `asking`, its plots from `plotting`, and all that
looks ahead from `forecasting`. `making` makes one from a table, and `functions` loads and compares
them. `fitted` is the same for one block of a user's model, `link_choice` for `compare_links`, and
`thresholds` for a Pareto threshold.
"""
