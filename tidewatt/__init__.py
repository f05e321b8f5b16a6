"""tidewatt: price-aware control of a data centre's batteries and deferrable work."""
