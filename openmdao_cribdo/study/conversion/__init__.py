"""`under_uncertainty`: a deterministic optimization script, stated again with risks."""
