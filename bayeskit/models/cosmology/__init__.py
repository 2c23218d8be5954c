"""Supernova cosmology."""
