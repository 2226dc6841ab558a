"""Files of tables, as people save them. Start with ``_read``.

``_text`` and ``_workbook`` turn a file into a grid of cells, ``_layout`` finds the table in that
grid, and ``_typing`` turns its numbers into numbers. ``_records`` reads the formats that need
neither step, and ``_write`` saves a table.
"""
