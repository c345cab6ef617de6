"""The one error that users see, in Python, on the command line and over HTTP."""


class SoonerError(ValueError):
    """The message says what is wrong and what would be right; `code` is a stable name for programs."""

    def __init__(self, message: str, code: str) -> None:
        super().__init__(message, code)
        self.message = message
        self.code = code

    def __str__(self) -> str:
        return self.message


def out_of_memory() -> SoonerError:
    return SoonerError("there is too little free memory for this request; send fewer rows at a time", "out_of_memory")
