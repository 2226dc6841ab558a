"""Topics in text: the words, the model and the search for a start."""
