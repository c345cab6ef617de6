"""The external data files that an ONNX file names, found without parsing it or importing the onnx package."""

import re
from pathlib import Path

# An entry of a tensor's external_data as protobuf writes it: the key "location", then the length of its value.
_LOCATION = re.compile(rb"\x0a\x08location\x12([\x01-\x7f]|[\x80-\xff][\x01-\x1f])")
_BLOCK, _OVERLAP = 1 << 20, 1 << 13


def named_data_files(path: Path) -> list[Path]:
    """Also for a file that is cut short or whose data is missing. It may list too much, so it is only a hint."""
    names, block = set(), b""
    try:
        with path.open("rb") as file:
            while more := file.read(_BLOCK):
                block = block[-_OVERLAP:] + more
                for found in _LOCATION.finditer(block):
                    length = sum((byte & 0x7F) << 7 * at for at, byte in enumerate(found[1]))
                    if len(name := block[found.end() : found.end() + length]) == length and b"\0" not in name:
                        names.add(name.decode(errors="surrogateescape"))
    except OSError:
        return []
    return [path.parent / name for name in sorted(names)]
