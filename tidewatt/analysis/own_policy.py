"""A user's policy, whose mistakes are told in one line: what went wrong, in which slot, and where."""

from datetime import UTC, datetime
from inspect import isabstract
from numbers import Real
from traceback import extract_tb
from typing import ClassVar

from msgspec.structs import replace

from controller.errors import InputError
from controller.policy import Memory, Policy, Proposal, View
from controller.site import Site


def checked(policy: type[Policy]) -> type[Policy]:
    """Ours are passed as they are: checking would slow each slot."""
    if policy.__module__.startswith("controller."):
        return policy
    return type(policy.__name__, (_Checked,), {"own": policy})


class _Checked(Policy):
    own: ClassVar[type[Policy]]

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        own = self.own
        if isabstract(own):
            raise InputError(f"policy {own.__name__} has no method propose(self, memory, view)")
        try:
            self._policy = own(site)
            self._first_memory = self._policy.start()
        except Exception as error:
            raise InputError(f"policy {own.__name__} failed to start: {_cause(error)}") from error

    def start(self) -> Memory:
        return self._first_memory

    def propose(self, memory: Memory, view: View) -> tuple[Memory, Proposal]:
        try:
            answer: object = self._policy.propose(memory, view)
        except Exception as error:
            raise self._error(view, _cause(error)) from error
        match answer:
            case (Memory() as kept, Proposal() as proposal) if _is_usable(proposal):
                work_kw = None if proposal.work_kw is None else float(proposal.work_kw)
                return kept, replace(proposal, battery_kw=float(proposal.battery_kw), work_kw=work_kw)
        raise self._error(view, f"it returned {answer!r:.200}, not (Memory(...), Proposal(number, text))")

    def _error(self, view: View, why: str) -> InputError:
        when = datetime.fromtimestamp(view.slot.start, UTC)
        return InputError(f"policy {self.own.__name__} failed at {when:%Y-%m-%dT%H:%MZ}: {why}")


def _cause(error: Exception) -> str:
    frames = extract_tb(error.__traceback__)
    theirs = [frame for frame in frames[1:] if frame.filename == frames[1].filename]
    return repr(error) + (f" in {theirs[-1].filename}, line {theirs[-1].lineno}" if theirs else "")


def _is_usable(proposal: Proposal) -> bool:
    powers: list[object] = [proposal.battery_kw, 0 if proposal.work_kw is None else proposal.work_kw]
    return all(isinstance(power, Real) for power in powers) and isinstance(proposal.reason, str)
