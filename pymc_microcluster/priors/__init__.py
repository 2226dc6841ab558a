"""PyMC distributions over label vectors, and fitting them."""
