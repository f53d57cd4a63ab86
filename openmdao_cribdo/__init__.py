"""Certifiable risk-based design optimization for OpenMDAO models."""
