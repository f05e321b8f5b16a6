from typing import Annotated

import typer

from tidewatt.live_options import Broker
from tidewatt.options import InputFlags, PolicyName, TracePath, check_writable, with_input_flags

Name = Annotated[
    str | None,
    typer.Option("--name", metavar="RUN", help="Keep the replay under this name. Given again, it carries on."),
]
Speed = Annotated[
    float | None, typer.Option("--speed", metavar="N", help="Run at N times real time. 0 is as fast as it can.")
]


@with_input_flags
def replay(
    flags: InputFlags,
    policy: PolicyName = None,
    broker: Broker = None,
    name: Name = None,
    speed: Speed = None,
    trace: TracePath = None,
) -> None:
    """Stream history through the pipeline. It can never move equipment."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from controller.billing import Flows, bill
    from controller.step import Controller
    from streams.replay import decisions, run_replay, write_results
    from tidewatt.analysis import caveats
    from tidewatt.analysis.tables import dollars
    from tidewatt.inputs import read_inputs, say
    from tidewatt.replaying import check_flags, replay_bus, until_signalled

    check_flags(name, speed)
    check_writable(flags, trace)
    site, history = read_inputs(flags, policy)
    # What a backtest would refuse is refused here too, before any topic is made.
    Controller(site)
    baseline = bill(site, history, Flows.baseline(site, history))
    console = Console(stderr=True)
    with (
        replay_bus(broker, name) as bus,
        until_signalled(name) as stop,
        Progress(
            *Progress.get_default_columns(),
            MofNCompleteColumn(),
            console=console,
            transient=True,
            disable=not console.is_terminal,
        ) as progress,
    ):
        task = progress.add_task("Replaying", total=len(history.starts))
        results = run_replay(bus, site, history, stop, speed, lambda _: progress.advance(task))
    if trace:
        write_results(trace, results)

    actual = bill(site, history, Flows.from_decisions(decisions(results)))
    for note in (*caveats.data_warnings(site, history), *actual.notes):
        say(f"note: {note}")
    savings_usd = baseline.total_usd - actual.total_usd
    print(f"Replay {bus.replay}: {len(results):,} slots of {site.name}, {caveats.period(site, history)}.")
    print(
        f"In the model, policy {site.policy.name} {'saves' if savings_usd >= 0 else 'loses'} "
        f"{dollars(abs(savings_usd))} on a bill of {dollars(baseline.total_usd)}."
    )
