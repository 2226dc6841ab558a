"""Checking a result by eye: the audit, its estimates, and the page to answer in.

``_ranking`` orders the pairs, with help from ``_search``. ``_audit`` samples them, and
``_accuracy`` turns the verdicts into intervals. ``_report`` writes the page.
"""
