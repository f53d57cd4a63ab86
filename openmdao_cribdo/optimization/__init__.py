"""Moves the design: the loop of looks, and a file for each strategy."""
