"""Reliability-based design optimization: the loop, its budget, and what the driver sees."""
