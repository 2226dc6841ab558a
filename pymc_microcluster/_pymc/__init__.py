"""Fitting into PyMC: its versions, its registries and its printing. Nothing else changes PyMC.

Start with ``_registration``. ``_ops`` turns functions on arrays into PyTensor Ops.
"""
