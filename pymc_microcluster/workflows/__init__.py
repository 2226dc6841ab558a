"""Ready models and the one-call functions that run them."""
