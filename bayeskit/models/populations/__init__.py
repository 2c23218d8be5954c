"""Population synthesis: whole populations that agree with a sample and other sources."""
