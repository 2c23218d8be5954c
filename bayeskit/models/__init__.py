"""The library of research models. Each function gives an ordinary `Model`."""

from bayeskit.models.cosmology.candle import standard_candle
from bayeskit.models.cosmology.light_curves import supernova
from bayeskit.models.curves.model import curve

__all__ = ["curve", "standard_candle", "supernova"]
