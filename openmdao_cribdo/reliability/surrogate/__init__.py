"""Cheap predictors of a function about its design points, and the true runs that correct them."""
