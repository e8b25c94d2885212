"""Score fits on rows that they have not seen, which may take further fits, and rank them.

Read `loo` first, then its `repair`. `refits` is k-fold cross-validation, and `new_rows`
scores another table. `backtest` keeps to the order of time, with `filtering`. `comparison` ranks
any scores, and `verdict` turns those of three links into one word.
"""
