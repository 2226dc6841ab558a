"""Groups of bounded size from a table: its model, its starts and its result."""
