"""Topics in text, from its words, its embeddings or both.

Start with ``_cluster_documents``. ``_corpus`` reads the input, with ``_words`` and ``_vectors``.
``_model`` and ``_prior`` hold the model, ``_search`` and ``_start`` find each chain's first state,
and ``_chains`` samples from there, mostly among ``_shortlists``. ``_result``, ``_describe`` and
``_assign`` are what the user gets back. ``spread`` samples a corpus that stays on a cluster.
"""
