"""Labels under rules and goals: links, bounds on total weights, quotas, balance and scored pairs.

Start with ``_rule_set``, which gathers the ``_links``, ``_loads`` and ``_quotas``. ``_solve`` finds
legal labels or says why there are none, and ``_sampler`` runs the moves that sample among them.
"""
