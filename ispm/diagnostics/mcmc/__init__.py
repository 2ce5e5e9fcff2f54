"""Sample the posterior by NUTS, and check the chains."""
