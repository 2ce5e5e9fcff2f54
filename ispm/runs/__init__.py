"""Running a model, and saving and loading what it gives."""
