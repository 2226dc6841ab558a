"""Evidence in tables where distinct entities share some columns."""
