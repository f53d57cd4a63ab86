"""Importance sampling from a mixture of normals that is adapted to the tails."""
