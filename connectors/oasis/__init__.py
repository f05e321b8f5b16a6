"""Prices from CAISO's OASIS service."""

from connectors.oasis.client import Oasis

__all__ = ["Oasis"]
