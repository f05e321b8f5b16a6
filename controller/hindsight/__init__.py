"""The lowest bill with everything known in advance."""

from controller.hindsight.optimum import BOUND, hindsight

__all__ = ["BOUND", "hindsight"]
