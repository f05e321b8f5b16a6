"""The money: a period's itemised bill, and the ledger that keeps the same accounts slot by slot."""

from controller.billing.flows import Flows
from controller.billing.ledger import Books, Ledger, Result
from controller.billing.prices import billed_prices, filled_prices
from controller.billing.statement import Bill, MonthBill, bill

__all__ = [
    "Bill",
    "Books",
    "Flows",
    "Ledger",
    "MonthBill",
    "Result",
    "bill",
    "billed_prices",
    "filled_prices",
]
