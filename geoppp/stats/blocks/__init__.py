"""Variances from square blocks of the study area."""
