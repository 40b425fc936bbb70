"""Intervals from made-up covariates that vary as the real one does."""
