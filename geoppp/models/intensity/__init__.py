"""The one model of rates: of points or totals, in areas or on streets, with or without time."""
