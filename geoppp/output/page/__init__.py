"""The parts of a report: its template, tables and pictures."""
