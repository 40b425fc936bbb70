"""Multitype regression."""
