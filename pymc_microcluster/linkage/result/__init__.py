"""What ``deduplicate`` returns. Start with ``_result``; its fields are in ``_linkage``."""
