from tidewatt.commands.replay import Name, Speed
from tidewatt.live_options import Broker


def demo(broker: Broker = None, name: Name = None, speed: Speed = None) -> None:
    """A first look: the pipeline on a synthetic market. It needs no service and no data."""
    from tidewatt.demo import run_demo

    run_demo(broker, name, speed)
