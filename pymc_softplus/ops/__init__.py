"""The public softplus ops, and the special functions that densities are written with."""
