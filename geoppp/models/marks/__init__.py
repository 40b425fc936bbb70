"""Means of marks, with bootstrap intervals."""
