"""Urgaonkar, Urgaonkar, Neely and Sivasubramaniam, "Optimal Power Cost Management Using Stored Energy in Data
Centers", 2011. Equation numbers are the paper's.

Each objective is divided by V, which turns its queues into prices: -X/V is what stored energy is worth, and
(U + Z)/V is what waiting work is worth.
"""

from controller.policies.lyapunov.policy import Lyapunov

__all__ = ["Lyapunov"]
