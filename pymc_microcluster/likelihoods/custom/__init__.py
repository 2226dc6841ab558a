"""A user's own collapsed likelihood, from one PyTensor expression.

``_translation`` turns the expression into a ``_tape`` of scalar steps, which ``_scorer`` runs.
"""
