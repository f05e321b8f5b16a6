import json
import sys

import typer

from tidewatt.live_options import Broker, printable
from tidewatt.options import Json, SitePath


def doctor(site: SitePath, broker: Broker = None, as_json: Json = False) -> None:
    """Check a site file and each connection. It writes nothing to equipment."""
    from tidewatt.doctor import diagnose

    diagnosis = diagnose(site, broker)
    if as_json:
        print(json.dumps(diagnosis.as_json(), indent=2))
    for name, finding in diagnosis.findings.items():
        if not as_json:
            print(printable(f"{finding.status:<8}{name:<10} {finding.detail}".rstrip()), flush=True)
        for label, texts in (("error", finding.errors), ("warning", finding.warnings)):
            for text in texts:
                print(printable(f"{label}: {name}: {text}"), file=sys.stderr)
    raise typer.Exit(diagnosis.exit_status)
