"""Names, numbers and dates, as tables spell them."""
