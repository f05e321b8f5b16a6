"""The baseline: the site as it would run without tidewatt."""

from controller.policy import Memory, Policy, Proposal, View

REST = Proposal(0.0, "rest: the policy is 'none'")


class NoControl(Policy):
    def propose(self, memory: Memory, view: View) -> tuple[Memory, Proposal]:
        return memory, REST
