"""Evidence from the similarity of free text. Start with ``_words``."""
