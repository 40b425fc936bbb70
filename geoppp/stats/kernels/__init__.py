"""Kernel smoothing, its bandwidth, and tests by relabelling."""
