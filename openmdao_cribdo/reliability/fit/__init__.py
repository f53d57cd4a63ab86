"""Inputs that were fitted to few data: verdicts that cover the error of the fit."""
