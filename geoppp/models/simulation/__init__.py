"""Simulated events in a window."""
