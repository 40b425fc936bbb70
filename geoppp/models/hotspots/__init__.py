"""Hotspots and scores, for any map that predicts where events will be."""
