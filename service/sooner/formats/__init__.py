"""Arrays in and out of files and request bodies, as people save them."""

from sooner.formats.json_text import dump_json, parse_json
from sooner.formats.reading import read_array, read_batches
from sooner.formats.selection import KeptColumns, Selection
from sooner.formats.table import Input

__all__ = [
    "Input",
    "KeptColumns",
    "Selection",
    "dump_json",
    "parse_json",
    "read_array",
    "read_batches",
]
