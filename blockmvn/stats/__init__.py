"""What is computed from a covariance or its root, as steps over tiles."""
