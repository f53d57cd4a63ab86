"""Distributions, correlation, sample sets and sample files. No OpenMDAO."""
