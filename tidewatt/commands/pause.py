from typing import Annotated

import typer

from tidewatt.live_options import Broker, NamedSites, printable

Note = Annotated[str, typer.Option("--note", metavar="TEXT", help="Why. It shows in status and in each reason.")]
LONGEST_NOTE = 200


def pause(site: NamedSites, broker: Broker = None, note: Note = "") -> None:
    """Release a site's equipment, and keep it released until `resume`, across restarts too."""
    from streams.messages import Pause
    from tidewatt.operating import give_order

    # A note must never be what keeps a pause from happening.
    text = printable(note[:LONGEST_NOTE])
    give_order(site, broker, lambda name, time: Pause(site=name, time=time, note=text), "is paused.")
