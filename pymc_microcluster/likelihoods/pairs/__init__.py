"""The likelihood of scored pairs. Start with ``_distribution``."""
