"""Groups from the answers to a survey."""
