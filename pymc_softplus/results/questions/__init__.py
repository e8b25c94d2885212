"""What users ask of a fit. Every answer is a quantity of each row's distribution, in each draw.

Read in this order:

1. `distribution`: some rows' distribution, given their groups or averaged over groups. It takes
   its `normal_means` by the `normal_rules`, and `inversion` finds its quantiles.
2. `quantities`: the values of ``what=``, each a function of that distribution.
3. `predictions`: a quantity row by row. `tail_risk`, `overall_levels` and `grids` choose special
   quantities and rows.
4. `population` and `scenario`: rows with some columns set, and a quantity's total in each subgroup.
5. `averages` and `effects`: one scenario, and the contrast of two. `reach` says when they rest on
   more than the data show, and `answers` labels and summarises their draws.
"""
