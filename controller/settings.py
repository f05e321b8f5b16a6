"""What every section of a site file shares."""

from typing import Annotated

from msgspec import Meta, Struct

# The upper bounds also shut out TOML's `inf` and `nan`.
Positive = Annotated[float, Meta(gt=0, le=1e9)]
NonNegative = Annotated[float, Meta(ge=0, le=1e9)]
Signed = Annotated[float, Meta(ge=-1e9, le=1e9)]
Fraction = Annotated[float, Meta(ge=0, le=1)]


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    """A table of the site file. A rule between keys raises `ValueError` in `__post_init__`."""
