"""SamplingGroup, and the ways in which it evaluates a model."""
