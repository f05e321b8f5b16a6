"""The part of the adaptive policy that weighs demand charges."""

from controller.policies.adaptive.peak.defence import PeakDefence

__all__ = ["PeakDefence"]
