"""The stand-alone methods that estimate a model's inputs, or check its results."""
