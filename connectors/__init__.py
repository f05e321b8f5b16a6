"""The outside world: one module or folder for each system that tidewatt reads or writes."""
