"""Sources that are formulas, one a file, and the check that a source is a covariance."""
