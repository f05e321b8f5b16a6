"""Spans of time, in seconds. A local day may be an hour longer or shorter."""

HOUR = 3600
DAY = 24 * HOUR
