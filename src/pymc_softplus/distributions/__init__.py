"""Log-densities as formulas, their tails in NumPy, and thin PyMC classes over them."""
