"""The modelling language: expressions, distributions, the graph and its NumPy evaluation."""
