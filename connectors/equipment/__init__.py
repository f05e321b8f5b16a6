"""Telemetry sources, actuators, the safety watch and a simulated battery."""
