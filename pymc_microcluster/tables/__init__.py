"""Files, cells and columns: how a user's table becomes the arrays that a model takes.

Start with ``_frames``, which accepts a table; ``files`` reads one from disk. ``_cells``,
``_numbers`` and ``_dates`` say what a cell means, for every workflow. On these, ``_values`` and
``_columns`` read columns as traits.
"""
