"""Warn of inputs that are allowed, but are more likely a slip than meant. No check needs a fit."""
