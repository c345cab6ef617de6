"""The one place that guesses the format of a file or a body.

The content decides. The label, which is a file's suffix or a media type, only settles what the content cannot: curl
calls any body a form, and a pipe has no name. Nothing is parsed here, so that the reader's pass is the only one.
"""

import csv
import json
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

from sooner.errors import SoonerError
from sooner.formats.csv_tables import DECLARED_DELIMITER
from sooner.formats.numpy_files import NPY_MAGIC, ZIP_MAGIC

# A "table" is read by the types of a model's inputs. A "text_table" has a column of texts, and "lines" a text a line.
Format = Literal["npy", "npz", "parquet", "image", "msgpack", "json", "json_lines", "table", "text_table", "lines"]

HEAD_BYTES = 1 << 23  # of a file, to guess by. The first of JSON Lines that have no label must end within them
PLAIN_TEXT_REMEDY = "for a text a line, send it as text/plain, or name the file .txt"

_SAMPLE_BYTES = 1 << 13
_DELIMITERS = "\t,;|"
_LABELS = {
    "msgpack": "msgpack",
    "numpy": "npy|npz",
    "parquet": "parquet",
    "json_lines": "jsonl|ndjson",
    "json": "json",
    "table": "csv|tsv|tab-separated",
    "plain_file": r"^\.txt$",
    "plain_body": "text/plain",
}
_PLAIN = ("plain_file", "plain_body")
_UNREAD = {
    b"\x1f\x8b": "a gzip file; unpack it first",
    b"\x89HDF": "an HDF5 file; save the rows as .npy",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file with `git lfs pull`",
    **{bytes([0x80, protocol]): "a pickle, which is never loaded; use numpy.save" for protocol in range(2, 6)},
}
_IMAGE = re.compile(rb"\x89PNG|\xff\xd8\xff|RIFF....WEBP|GIF8[79]a.{0,16}\x00|II\*\x00|MM\x00\*", re.DOTALL)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_PREAMBLE = re.compile(rb"(?:\xef\xbb\xbf)?\s*+((?>(?:#|//)[^\r\n]*+\s*+)*+)")
_OBJECT_START = rb"""\{\s*(["'}]|\w+\s*:|$)"""
_JSON_OF_NUMBERS = re.compile(rb"""\[\s*([-.\d\[\]{"']|true|false|null|NaN|nan|Infinity|$)|""" + _OBJECT_START)
_JSON_OF_TEXTS = re.compile(rb"""[\[\s]*(\[\s*["']|%s)""" % _OBJECT_START)
_REQUEST_START = re.compile(rb'\{\s*"\w+"\s*:')
_JSON_TOKENS = re.compile(rb'(?>[\s\[\]{},:\d.eE+-]++|"(?>[^"\\\n]++|\\.?)*+(?:"|\Z)|true|false|null|NaN)*+')
_LIST_OF_ROWS = re.compile(rb"\[\s*[\[{]")
_TEXT_HEADER = re.compile(rf'(?im)^(?:.*[{_DELIMITERS}])?[ "]*(?:text|query)[ "]*(?:[{_DELIMITERS}].*)?$')
_SPACE = re.compile(rb"\s*")
_NUMBERS = re.compile(r"[\d\s,;|.+eE-]*")


def guess_format(
    data: bytes, label: str, *, texts: bool = False, columns: Sequence[str] = (), tensors: Sequence[str] = ()
) -> Format:
    """With `texts`, this is for a text model, which also takes numbers for the inputs named in `tensors`.

    `columns` are those that the caller has named as holding the texts.
    """
    labelled = _labelled(label)
    if columns and labelled in (None, *_PLAIN):
        labelled = "table"
    if labelled == "msgpack":
        return "msgpack"
    if binary := _binary_format(data[:1024], labelled):
        return binary
    if not (encoding := json.detect_encoding(data[:4])).startswith("utf-8"):
        data = data[:HEAD_BYTES].decode(encoding, "replace").encode()
    preamble = _PREAMBLE.match(data)
    assert preamble is not None
    start, has_comment = preamble.end(), bool(preamble[1])
    sample = data[start : start + _SAMPLE_BYTES]
    if _is_json(sample, labelled, texts):
        is_record = has_comment and sample.startswith(b"{")
        is_lines = _has_json_lines(data, start, one_is_enough=is_record or labelled == "json_lines")
        return "json_lines" if is_lines else "json"
    if len(_CONTROL.findall(sample[:1024])) > (len(sample[:1024]) // 50 + 1 if texts else 0):
        remedy = "a text a line" if texts else ".npy, .npz"
        raise SoonerError(f"this is binary data of an unknown kind; give {remedy}, JSON, CSV or TSV", "bad_file")
    if sample.startswith(b"```") and not (texts and labelled in _PLAIN):
        raise SoonerError("this is a Markdown code block; remove the lines of ``` around it", "bad_file")
    return _text_format(sample.decode(errors="replace"), labelled, () if columns else tensors) if texts else "table"


def is_image(start: bytes) -> bool:
    return _IMAGE.match(start) is not None


@lru_cache(maxsize=64)
def _labelled(label: str) -> str | None:
    return next((name for name, pattern in _LABELS.items() if re.search(pattern, label.lower())), None)


def _binary_format(start: bytes, labelled: str | None) -> Format | None:
    if start.startswith(NPY_MAGIC):
        return "npy"
    if start.startswith(ZIP_MAGIC):
        return "npz"
    if start.startswith(b"PAR1") and (labelled == "parquet" or _CONTROL.search(start)):
        return "parquet"
    if is_image(start):
        return "image"
    for magic, what in _UNREAD.items():
        if start.startswith(magic):
            raise SoonerError(f"this is {what}", "bad_file")
    if labelled == "numpy":
        raise SoonerError("this is not a .npy or .npz file; write it with numpy.save", "bad_file")
    return None


def _is_json(sample: bytes, labelled: str | None, texts: bool) -> bool:
    """Broken JSON counts too, so that it gets JSON's error. But a text may well start with a bracket."""
    if labelled in ("json", "json_lines"):
        return True
    if not texts:
        return bool(_JSON_OF_NUMBERS.match(sample))
    if labelled == "plain_file" or not sample.startswith((b"[", b"{")):
        return False
    # A browser calls any string text/plain, a request's JSON too.
    if (_REQUEST_START if labelled == "plain_body" else _JSON_OF_TEXTS).match(sample):
        return True
    is_cut = len(sample) == _SAMPLE_BYTES
    tokens = _JSON_TOKENS.match(sample)
    assert tokens is not None
    return tokens.end() > len(sample) - len("false") if is_cut else tokens[0] == sample and sample.strip()[-1] in b"]}"


def _has_json_lines(data: bytes, start: int, *, one_is_enough: bool) -> bool:
    """Within one JSON value, a line that closes a list or an object is never followed by one that opens another."""
    ends = [data.find(ending, start, start + HEAD_BYTES) for ending in (b"\n", b"\r")]
    end = min([end for end in ends if end >= 0], default=len(data))
    space = _SPACE.match(data, end)
    assert space is not None
    following = data[space.end() : space.end() + 1]
    if not following:
        return one_is_enough and not _LIST_OF_ROWS.match(data, start)
    if data[start] not in b"[{":
        return True
    return data[max(start, end - 256) : end].rstrip().endswith((b"]", b"}")) and following in b"[{#/"


def _text_format(sample: str, labelled: str | None, tensors: Sequence[str]) -> Format:
    if labelled == "plain_file":
        return "lines"
    sample = re.sub("\r\n?", "\n", sample).strip()
    first, _, rest = sample.partition("\n")
    if tensors and all(name in first for name in tensors):
        if _NUMBERS.fullmatch(rest):
            return "table"
    elif len(tensors) == 1 and first and _NUMBERS.fullmatch(rest or first):
        return "table"
    if labelled == "table" or (labelled is None and DECLARED_DELIMITER.fullmatch(first)):
        return "text_table"
    is_one_sentence = not rest and (" " in first or first.isalpha())
    if labelled in _PLAIN or is_one_sentence:
        return "lines"
    if (header := _TEXT_HEADER.search(sample[:1024])) and _is_header(header[0], is_first=header.start() == 0):
        return "text_table"
    if any(_has_columns(sample, delimiter) for delimiter in _DELIMITERS if delimiter in first):
        fault, remedy = "this may be a table or a text a line", "for a table, name the text column"
        raise SoonerError(f"{fault}; {PLAIN_TEXT_REMEDY}; {remedy}", "bad_file", option="text")
    return "lines"


def _is_header(line: str, *, is_first: bool) -> bool:
    """Of a line that has "text" as a cell. So has the sentence "Call, text, or write to us"."""
    cells = re.split(f"[{_DELIMITERS}]", line)
    is_sentence = any(cell.startswith(" ") for cell in cells) and any(" " in cell.strip() for cell in cells)
    return not is_sentence and (len(cells) > 1 or is_first)


def _has_columns(sample: str, delimiter: str) -> bool:
    """Sentences may have as many commas each, but with a space after them, and no column of numbers."""
    rows = [row for row in csv.reader(sample.replace("\0", "").split("\n"), delimiter=delimiter) if row]
    rows = rows[:-1] if len(rows) > 8 else rows  # the sample may end within the last
    if len(rows) < 2 or len(rows[0]) < 2 or len(set(map(len, rows))) > 1:
        return False
    is_unspaced = not any(cell.startswith(" ") for cell in rows[0][1:])
    has_numbers = any(all(cell.strip().isdecimal() for cell in column) for column in zip(*rows[1:], strict=True))
    return is_unspaced or has_numbers
