"""Aggregated relational data: answers to "How many X do you know?"."""
