"""A module for each method of `ispm analyse`, named for it, that defines `METHOD`."""
