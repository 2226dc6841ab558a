"""From the log odds of pairs to a posterior over partitions that allows for a wrong reading.

A table has one or more ``_hypothesis``, each with log odds for its pairs of rows. ``_learning``
weighs them and their corrections, given any answers. ``_readings`` draws from that posterior, and
``_evidence`` has the partitions sampled under each draw.
"""
