"""Scalar functions as graphs, and their derivatives. Nothing here knows of arrays or back ends.

Read ``expression`` (the nodes, walks over them, and differentiation), then ``sums`` (the one kind
of loop that a function may hold).
"""
