"""Summaries of a pattern that need no fitted model."""
