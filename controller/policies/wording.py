"""What the reasons of the `lyapunov` and `threshold` policies share."""

from controller.policy import Proposal

NO_PRICE = Proposal(0.0, "rest: no fresh price")


def usd(amount: float) -> str:
    return f"${amount:,.2f}" if amount >= 0 else f"-${-amount:,.2f}"
