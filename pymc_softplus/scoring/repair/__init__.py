"""Leave-one-out scores for the rows that plain importance sampling cannot score.

Read `stages` first: it tries three ways in turn, within a budget. `own_level` and `whole_posterior`
integrate a row's influence out along a line, by the rule in `quadrature`. `bridge` scores a row
from a refit.
"""
