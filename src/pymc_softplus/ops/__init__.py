"""Formulas written once and run as PyTensor ops, or on NumPy arrays, by the same kernels."""
