"""Functions of the draws: summaries, predictions, criteria, checks, effects and storage."""
