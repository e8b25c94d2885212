"""Forecasts: draws of what will be observed, row by row or added up.

Read in this order:

- `sums`: the sums of many rows' draws, in bounded memory.
- `front`: a caller's table, and the labelled answer.
"""
