"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

_STOPPING = "When to stop"

ModelPath = Annotated[
    Path, Argument(metavar="MODEL", help="An ONNX file, a model folder, or hf:ORG/NAME.", show_default=False)
]
RowsPath = Annotated[
    Path,
    Argument(
        metavar="FILE", help=".npy, .npz, JSON, JSON Lines, CSV, TSV, or a text a line; - is stdin.", show_default=False
    ),
]
Drop = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="A column to leave out, by name or by number from 1. May be repeated."),
]
Text = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="The column of texts: its name, or its number if there is no header. Twice: pairs."),
]
Encoding = Annotated[str | None, Option(help="Of a file of texts, such as cp1251.", show_default="detected")]
Threads = Annotated[
    int | None, Option(min=1, envvar="SOONER_THREADS", help="Threads to compute with.", show_default="the CPU quota")
]
Decision = Annotated[
    str | None,
    Option(metavar="argmax|threshold|value", help="What the output is used for.", show_default="read from the graph"),
]
AllowNonFinite = Annotated[
    bool | None,
    Option("--allow-non-finite", help="Let NaN, empty cells and infinity reach any model.", show_default=False),
]
DataDir = Annotated[
    Path | None, Option(envvar="SOONER_DATA_DIR", help="A server's data folder, to use the calibration it has learnt.")
]

EarlyStop = Annotated[
    bool | None,
    Option(
        "--early-stop/--no-early-stop",
        help="--no-early-stop computes every resolution, to exact.",
        show_default=False,
        rich_help_panel=_STOPPING,
    ),
]
GrayZone = Annotated[
    tuple[float, float] | None,
    Option(metavar="LOW HIGH", help="Go on while a score is inside.", rich_help_panel=_STOPPING),
]
Margin = Annotated[
    float | None, Option(help="Go on while the two highest outputs are closer than this.", rich_help_panel=_STOPPING)
]
Risk = Annotated[
    float | None, Option(help="The share of rows whose decision may differ from exact.", rich_help_panel=_STOPPING)
]
Tolerance = Annotated[float | None, Option(help="Go on until the error bar is this small.", rich_help_panel=_STOPPING)]
Threshold = Annotated[float | None, Option(help="Where a threshold model's decision turns.", rich_help_panel=_STOPPING)]
MaxResolution = Annotated[int | None, Option(help="Stop there at the latest.", rich_help_panel=_STOPPING)]
DeadlineMs = Annotated[
    float | None, Option(help="For each batch; the best resolution so far is the answer.", rich_help_panel=_STOPPING)
]


def with_gray_zone_apart(arguments: list[str]) -> list[str]:
    """`--gray-zone 0.3,0.6`, as a query string has it, becomes the two words that the option takes."""
    words: list[str] = []
    for word in arguments:
        if word.startswith("--gray-zone="):
            words.append("--gray-zone")
            word = word.partition("=")[2]
        words += word.strip("[]").split(",") if words[-1:] == ["--gray-zone"] and "," in word else [word]
    return words


def given(**values: object) -> dict[str, Any]:
    """The options that the user set, so that the others keep the values in NAME.toml."""
    return {name: value for name, value in values.items() if value is not None}
