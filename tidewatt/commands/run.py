import signal
from threading import Event
from typing import Annotated

import typer

from tidewatt.live_options import Broker, Sites

Roles = Annotated[
    list[str] | None,
    typer.Option(
        "--role", metavar="ROLE", help="connectors, merge, control, actuator or sink. Repeat it for more. Default: all."
    ),
]


def run(site: Sites, broker: Broker = None, role: Roles = None) -> None:
    """Control sites live. One with no [actuator] is in shadow mode: it is modelled, and nothing is sent."""
    stop = Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, lambda *_: None if stop.is_set() else stop.set())

    from streams.live.clock import Clock
    from streams.live.process import Process
    from streams.logs import configure_logs

    configure_logs()
    Process(site, broker, role or (), Clock()).run(stop)
