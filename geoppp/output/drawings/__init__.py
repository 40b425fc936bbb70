"""Plots and maps as data, which `figures` draws."""
