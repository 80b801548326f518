"""The exposure matrix and the one parser behind every constructor."""

from .matrix import Exposure

__all__ = ["Exposure"]
