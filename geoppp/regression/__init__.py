"""Formulas, the two models, their errors, and all that is worked out from a fit."""
