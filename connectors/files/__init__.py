"""The one reader of price and load files, as people have them.

A file is unpacked into tables of text (`sources`). In each, the columns are chosen by what they mean (`columns`,
`times`) and read into a part (`part`). The parts are joined into one series (`join`).
"""

from connectors.files.reader import Reading, Sources, read_load, read_prices

__all__ = ["Reading", "Sources", "read_load", "read_prices"]
