"""Management procedures: harvest control rules, the estimation model and the feedback loop."""
