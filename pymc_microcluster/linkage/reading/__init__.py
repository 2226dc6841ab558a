"""Encoding a table of records as integer codes, with the similarities between their values.

Start with ``_encoding``. ``_fields`` decides how each column is compared.
"""
