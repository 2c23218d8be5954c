"""The library of research models. Each function gives an ordinary `Model`."""

from bayeskit.models.cosmology.candle import standard_candle
from bayeskit.models.cosmology.light_curves import supernova

__all__ = ["standard_candle", "supernova"]
