"""Leave-one-out scores for the rows that plain importance sampling cannot score.

Read `stages` first: it tries three ways in turn, within a budget. `scores` judges what each way
gives, and keeps the best for each row. The first two ways, `own_level` and `whole_posterior`,
integrate a row's influence out along a line, by the rule in `quadrature`. The third, `bridge`,
scores a row from a refit without it.
"""
