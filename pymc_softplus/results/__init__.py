"""Functions of the draws. Nothing here runs a fit.

Read `posterior` first: it is all that a fit knows. `evaluation` applies its draws to rows, in the
`chunks` that the cores share. For many rows, a few `anchors` among the draws may stand for all.
On those stand:

- `questions`: predictions, averages and effects;
- `forecasting`: what will be observed, with `paths` for rows that follow from those before them;
- `reporting`: the summary, the printed report and its warnings;
- `criteria` and `importance`: plain LOO, WAIC and DIC;
- `checks`, `autocorrelation`, `centiles` and `survival`: residuals, and what the fit implies beside
  the data's own;
- `misfit`: whether the intervals are wide enough, and draws that are;
- `containers`: the same draws for ArviZ, and `of_block`: those of a user's own model.
"""
