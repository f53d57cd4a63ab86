"""Optimize on the true model at a few design points."""
