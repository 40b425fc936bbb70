"""Tests, effect curves, comparisons and choices of terms, for any regression."""
