"""Folds, penalised fits, and scores on other events."""
