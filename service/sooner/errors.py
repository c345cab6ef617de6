"""The one error that users see, in Python, on the command line and over HTTP."""

import re

# What a terminal obeys rather than shows: control characters but tab and line feed, and those that reorder text.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class SoonerError(ValueError):
    """The message says what is wrong and what would be right; `code` is a stable name for programs.

    If an option carries the remedy out, `option` is its name. Each interface spells that in its own way, as in --drop.
    """

    def __init__(self, message: str, code: str, *, option: str | None = None) -> None:
        super().__init__(message, code)
        self.message = message
        self.code = code
        self.option = option

    def __str__(self) -> str:
        return self.message

    def within(self, place: object) -> "SoonerError":
        """The same error, after the name of the file or the row that it is about."""
        return SoonerError(f"{place}: {self.message}", self.code, option=self.option)


def shown(value: object) -> str:
    """A user's value, short enough for a message, and with its control characters escaped."""
    text = repr(value)
    return text if len(text) <= 40 else f"{text[:37]}..."


def printable(text: str) -> str:
    return _CONTROL.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def out_of_memory() -> SoonerError:
    return SoonerError("there is too little free memory for this request; send fewer rows at a time", "out_of_memory")
