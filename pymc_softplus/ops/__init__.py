"""The public softplus ops, and the special functions that densities are written with.

These are scalar functions of expressions, which `_kernel` differentiates and compiles:

- ``special``: the softplus family, logarithms that keep their digits, and the gamma function
- ``error_function``: erf and its relatives
- ``incomplete``: the log tails of the normal, gamma and beta distributions

These apply them to tensors and arrays:

- ``softplus`` and ``linearity``: the public functions
- ``lifting``: a density as one op with its links
"""
