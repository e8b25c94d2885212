"""Every family as a PyMC distribution. Read in this order.

- `law`: one op for all random variables of the package, and the `Law` that gives it its meaning.
- `of_family`: the law of a family. `extremes` adds what the two families of extremes need.
- `classes`: the PyMC class of a law.
- `named`: the public classes, and `distribution`, which gives any family's.
"""
