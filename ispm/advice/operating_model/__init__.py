"""The operating model: a fitted model run forward under fishing controls and measures."""
