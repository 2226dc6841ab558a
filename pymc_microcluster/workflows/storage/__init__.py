"""Saving results and checkpoints without pickles.

``_archive`` is the file, ``_values`` and ``_pandas`` turn objects into its JSON and arrays, and
``_results`` writes and reads a result, given the classes that the root's ``_loading`` lists.
"""
