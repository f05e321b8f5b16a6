from typing import Annotated

import typer

from tidewatt.options import SitePath

Efficiency = Annotated[float, typer.Option(metavar="SHARE", help="The battery's true efficiency, each way.")]
Faults = Annotated[
    list[str] | None, typer.Option("--fault", metavar="NAME", help="Start with this fault. Repeat it for several.")
]


def simulate(site: SitePath, efficiency: Efficiency = 0.9, faults: Faults = None) -> None:
    """Serve a simulated SunSpec battery on loopback, to rehearse live control."""
    from connectors.equipment.simulator.console import rehearse
    from connectors.site_file import load_site

    loaded = load_site(site)
    rehearse(loaded, loaded.telemetry, loaded.actuator, efficiency, faults or [])
