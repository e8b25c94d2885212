"""NUTS on a transported density, and how it tunes itself. Read in this order.

- `options`: what the user asks for.
- `nuts`: one run, by either sampler. `diagnostics`: whether it has converged.
- `warm_up`: short runs from which the transport is learnt, and the steps that suit it.
- `attempts`: the real run, and what follows if it fails.
"""
