"""The OpenMDAO side of the loop."""
