"""Kernel density and relative risk."""
