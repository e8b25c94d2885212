"""The public face of a fit: classes whose methods hand their arguments to the layers below.

`front` has `Fit`, which takes its questions from `asking` and its plots from `plotting`. `making`
makes one from a table, and `functions` loads and compares them. `fitted` is the same for one block
of a user's model, `link_choice` for `compare_links`, and `thresholds` for a Pareto threshold.
"""
