from tidewatt.live_options import Broker, NamedSites


def resume(site: NamedSites, broker: Broker = None) -> None:
    """End a pause. Control returns with the next slot."""
    from streams.messages import Resume
    from tidewatt.operating import give_order

    give_order(site, broker, lambda name, time: Resume(site=name, time=time), "is resumed, from its next slot.")
