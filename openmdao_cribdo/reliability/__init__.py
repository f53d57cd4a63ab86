"""Design points, proposals and predictors, for a plain function of standard normals."""
