"""Sampling in rounds, in this process or on a Dask cluster, with recovery and checkpoints.

Start with ``_sites``, which says what a task must promise. ``_cluster`` runs tasks on Dask's
workers, ``_loop`` leads a run, and ``_checkpoint`` keeps it in a file.
"""
