"""The topics, and how long each keeps its messages. Every message is keyed by its site's name."""

from enum import StrEnum

from controller.durations import DAY


class Topic(StrEnum):
    TELEMETRY = "telemetry"
    """Raw readings from outside producers."""
    INPUTS = "inputs"
    """Prices, readings, ticks and operators' orders. Sharing one topic gives them one order for each site."""
    SLOTS = "slots"
    DISPATCH = "dispatch"
    ACHIEVED = "achieved"
    RESULTS = "results"
    DEAD_LETTERS = "dead-letters"
    OPERATOR = "operator"
    """Each site's newest pause or resume, for whoever cannot wait for the next slot."""
    STATUS = "status"
    """What each running role last said of a site, for `tidewatt status` alone."""
    MERGE_STATE = "merge-state"
    CONTROL_STATE = "control-state"


# None keeps the newest message of each key for ever, and no others.
RETENTION_SECONDS: dict[Topic, int | None] = {
    Topic.TELEMETRY: DAY,
    Topic.INPUTS: 7 * DAY,
    Topic.SLOTS: 7 * DAY,
    Topic.DISPATCH: 7 * DAY,
    Topic.ACHIEVED: 7 * DAY,
    Topic.RESULTS: 35 * DAY,
    Topic.DEAD_LETTERS: 35 * DAY,
    Topic.OPERATOR: None,
    Topic.STATUS: None,
    Topic.MERGE_STATE: None,
    Topic.CONTROL_STATE: None,
}

# How the name that is made up for a replay with none begins.
UNNAMED_REPLAY = "unnamed-"
