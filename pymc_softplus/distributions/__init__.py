"""Log-densities as scalar functions, their tails in NumPy, and thin PyMC classes over them."""
