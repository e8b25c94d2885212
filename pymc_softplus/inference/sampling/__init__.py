"""NUTS in whitened coordinates, and the rules by which a fit tunes itself. Read in this order.

- `options`: what the user asks for.
- `nuts`: one run, by either sampler. `diagnostics`: whether it has converged.
- `departure`: how far a whitened posterior is from normal, on which most choices rest.
- `settings`: the steps and the length of the first run, and of a better one.
- `map_choice`, `rehearsal`: the coordinates to sample in.
- `tuning`: the attempts, until one passes.
"""
