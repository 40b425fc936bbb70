"""Sums over events or pairs, with their errors."""
