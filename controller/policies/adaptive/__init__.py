"""The default policy: it learns how prices behave, and compares each price with what stored energy is worth."""

from controller.policies.adaptive.policy import Adaptive

__all__ = ["Adaptive"]
