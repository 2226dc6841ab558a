"""Label-invariant summaries of draws, and plots."""
