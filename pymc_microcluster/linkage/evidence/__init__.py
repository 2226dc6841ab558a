"""Scores of pairs of rows, for the tables that ``NoisyRecords`` does not describe.

Start with ``_scores``. It takes each pair's log odds from ``_words`` or ``_look_alikes``, lets the
user's answers correct them, and turns them into the log Bayes factors of ``PairEvidence``.
"""
