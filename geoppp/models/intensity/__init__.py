"""Intensity regression."""
