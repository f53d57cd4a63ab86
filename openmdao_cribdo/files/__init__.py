"""Sample files: plain columns, units and weights in and out."""
