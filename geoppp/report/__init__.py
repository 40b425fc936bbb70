"""The Report of an analysis, what it may show, and its text, figures and page."""
