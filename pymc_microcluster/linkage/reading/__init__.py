"""Encoding a table of records as integer codes, with the similarities between their values.

Start with ``_encoding``, which makes the plain data of ``_records``. ``_fields`` decides how each
column is compared, and ``_roles`` what the columns mean together.
"""
