"""From a graph to a Stan program: passes, names, block placement and rendering."""

from bayeskit.compiler.passes import optimise
from bayeskit.compiler.program import Program
from bayeskit.compiler.render import compile_graph

__all__ = ["Program", "compile_graph", "optimise"]
