"""Step methods for label vectors, and reading what they need from a model."""
