"""Messages as the bytes that a topic holds."""

from typing import NamedTuple, TypeVar

from controller.errors import InputError
from streams.messages import DeadLetter, Message, decode, encode
from streams.topics import Topic

M = TypeVar("M", bound=Message)
# JSON can take six bytes for one, and Kafka refuses a message above 1 MB.
KEPT_BYTES = 100_000


class Outgoing(NamedTuple):
    topic: Topic
    key: str
    value: bytes
    written: float | None = None
    """Now, unless given. A slot keeps the time of the input that closed it, so that its delay can be measured."""


class Record(NamedTuple):
    topic: Topic
    key: str
    value: bytes
    partition: int
    offset: int
    written: float
    """When it was published, in UTC seconds of the wall clock."""

    def read(self, kind: type[M]) -> M:
        """Raises `InputError` where the bytes are no such message."""
        message = decode(self.value, self.topic)
        if not isinstance(message, kind):
            raise InputError(f"a {message.__struct_config__.tag!r} message does not belong on {self.topic}")
        return message

    def dead_letter(self, why: object, *, stopped: bool = False) -> DeadLetter:
        return DeadLetter(
            site=self.key[:64],
            topic=self.topic.value,
            partition=self.partition,
            offset=self.offset,
            why=str(why)[:1000],
            stopped=stopped,
            value=self.value[:KEPT_BYTES].decode(errors="backslashreplace"),
        )


def outgoing(message: Message, written: float | None = None) -> list[Outgoing]:
    value = encode(message)
    return [Outgoing(topic, message.site, value, written) for topic in message.topics]
