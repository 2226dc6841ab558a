"""``cluster_documents`` on a corpus that stays on the workers of a cluster.

Start with ``_rounds``, which explains the sampler. ``_shards`` reads the corpus, ``_proposals``
works beside the documents, and ``_topics`` beside the topics' counts. ``_fit`` is the whole call.
"""
