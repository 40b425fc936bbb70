"""Intensity regression of events that are known only as counts by polygon."""
