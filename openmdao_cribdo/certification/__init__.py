"""Certificates of safety and optimality, and the optimization loop that earns them."""
