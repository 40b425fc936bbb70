"""Block bootstraps for the means of marks."""
