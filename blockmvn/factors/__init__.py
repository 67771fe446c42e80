"""Roots of a covariance, one a file, and the choice among them."""
