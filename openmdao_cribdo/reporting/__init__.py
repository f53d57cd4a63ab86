"""Recorder files in; tables, plots and the HTML report out."""
