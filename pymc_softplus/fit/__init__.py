"""`Fit`, and the functions that make, load and compare fits."""
