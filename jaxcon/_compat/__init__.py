"""All that serves only the checkpoints of earlier releases."""
