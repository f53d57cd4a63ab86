"""Importance sampling on a few runs, with a predictor as a control variate."""
