"""Any regression as layers, plots, sentences, a report and files."""
