"""Live control: the clock, prices and equipment around the stages, and the process that holds them."""
