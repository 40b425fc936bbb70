"""The two records that every regression fills in, and the errors that suit any."""
