"""The controller's state as bytes: a small part for each slot, and a large part that changes about daily."""

from typing import TypeVar
from zlib import crc32

import numpy as np
from msgspec import MsgspecError, Raw, Struct, msgpack
from msgspec.structs import replace

from controller.errors import StateError
from controller.policy import Memory
from controller.step import Controller, State

FORMAT_VERSION = 1
T = TypeVar("T")


class _Snapshot(Struct):
    policy: str
    slot_minutes: int
    state: State
    recent: Raw


def plain_number(value: object) -> object:
    """A policy that computes with numpy backtests well, and must not then fail to be stored live."""
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"{type(value).__name__} cannot be stored")


_encode = msgpack.Encoder(enc_hook=plain_number).encode


def seal(value: object) -> bytes:
    """A version byte, a checksum, then MessagePack."""
    body = _encode(value)
    return bytes([FORMAT_VERSION]) + crc32(body).to_bytes(4) + body


def unseal(data: bytes, kind: type[T]) -> T:
    if len(data) < 5 or crc32(data[5:]).to_bytes(4) != data[1:5]:
        raise StateError("the stored state is damaged: its checksum does not match")
    if data[0] != FORMAT_VERSION:
        raise StateError(f"the stored state has format {data[0]}, and this version reads {FORMAT_VERSION}: upgrade")
    return _decode(data[5:], kind)


def encode_state(controller: Controller, state: State) -> bytes:
    """All but `state.memory.learned`, which is sealed by itself."""
    recent = Raw(_encode(state.memory.recent))
    site = controller.site
    return seal(_Snapshot(site.policy.name, site.slot_minutes, replace(state, memory=Memory()), recent))


def decode_state(controller: Controller, state_data: bytes, learned_data: bytes) -> State:
    """A changed site file keeps everything, except that a newly chosen policy starts with no memory."""
    snapshot, site, policy = unseal(state_data, _Snapshot), controller.site, controller.policy
    if snapshot.slot_minutes != site.slot_minutes:
        raise StateError(
            f"the stored state has slot_minutes = {snapshot.slot_minutes}, and the site file {site.slot_minutes}: "
            "change it back, or give the site a new name"
        )
    if snapshot.policy != site.policy.name:
        return replace(snapshot.state, memory=policy.start())
    memory = Memory(_decode(snapshot.recent, policy.recent_type), unseal(learned_data, policy.learned_type))
    return replace(snapshot.state, memory=memory)


def _decode(body: bytes | Raw, kind: type[T]) -> T:
    try:
        return msgpack.decode(body, type=kind)
    except MsgspecError as error:
        raise StateError(f"the stored state is damaged: {error}") from error
