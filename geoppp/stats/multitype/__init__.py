"""Multinomial regression, and its sandwich with ratios of pair correlations."""
