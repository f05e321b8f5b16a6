"""The sites that the stages serve."""

from collections.abc import Mapping

from msgspec import Struct

from connectors.equipment.settings import Source
from controller.site import Site


class Member(Struct, frozen=True):
    """A site, and how it is connected."""

    site: Site
    telemetry: Source | None = None
    """With none, the load is `typical_kw`, and no slot waits for a reading."""
    live: bool = False
    """The equipment obeys us, so that levels and power are measured and not modelled."""


Fleet = Mapping[str, Member]
