"""What ``deduplicate`` returns. Start with ``_result``."""
