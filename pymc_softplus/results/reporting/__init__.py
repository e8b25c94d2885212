"""What a fit says of itself.

`listed` names the rows of the `summary`, and `report` prints them. The notes below that table come
from `convergence`, `sensitivity`, `linear_part`, `smoothness` and `stationarity`. `groups` lists
the levels' effects.
"""
