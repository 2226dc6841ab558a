"""Fitting into PyMC: its versions, its Ops and its printing.

Start with ``_ops``, which turns functions on arrays into PyTensor Ops.
"""
