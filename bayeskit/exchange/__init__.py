"""To and from people who use Stan without bayeskit."""
