"""The risk measures as OpenMDAO components."""
