"""Judges one fixed design: evidence, verdicts, the optimality bound and the certificate."""
