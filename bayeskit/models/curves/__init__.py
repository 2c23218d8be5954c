"""Hierarchical curves."""
