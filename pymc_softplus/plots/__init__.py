"""Drawing only: every number comes from `results`."""
