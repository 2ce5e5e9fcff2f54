"""Estimators that the methods share: maximum likelihood, GLMs, the bootstrap and intervals."""
