"""What a stage is: a pure function from a site's state and one message to its next state and new messages."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

from streams.fleet import Member
from streams.messages import Message
from streams.topics import Topic

S = TypeVar("S")


class Refusal(NamedTuple):
    """Something was dropped. It becomes a dead letter about the message in hand."""

    why: str


Output = Message | Refusal


class Stage(ABC, Generic[S]):
    """One stage for one site. It holds only what follows from the site file."""

    name: ClassVar[str]
    reads: ClassVar[Topic]
    state_topic: ClassVar[Topic]

    def __init__(self, member: Member, replay: str | None) -> None:
        self.member, self.site, self.replay = member, member.site, replay

    @abstractmethod
    def start(self) -> S: ...

    @abstractmethod
    def step(self, state: S, message: Message) -> tuple[S, list[Output]]:
        """Raises `InputError` for a message that it cannot use."""

    @abstractmethod
    def encode(self, state: S) -> bytes:
        """All but what `learned` gives."""

    @abstractmethod
    def decode(self, data: bytes, learned_data: bytes) -> S:
        """Raises `StateError` where the bytes are damaged or from a newer version."""

    def learned(self, state: S) -> object:
        """The large part of the state. It is saved only when it is a new object."""
        return None

    def prepare(self, state: S) -> None:
        """Work ahead for the next message. It changes no output."""
        return
