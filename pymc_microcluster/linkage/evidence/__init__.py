"""What a table says about its entities: by its ``cells``, among ``look_alikes``, or as ``text``.

Start with the interface in ``_base``; only ``_kinds`` asks which kind is in use. The last two kinds
give log odds for pairs of rows, which ``pairs`` turns into a likelihood.
"""
