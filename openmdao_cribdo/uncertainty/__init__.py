"""Distributions, their dependence, and sample sets. No OpenMDAO."""
