"""The one model of rates, over a Support, its Rows and what was Observed."""
