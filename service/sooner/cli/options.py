"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

_STOPPING = "When to stop"
_ANSWERS = "What to answer"
FILE_FORMATS = ".npy, .npz, JSON, JSON Lines, CSV, TSV, Parquet, a text a line, a photograph or a folder of them"

ModelPath = Annotated[
    Path, Argument(metavar="MODEL", help="An ONNX file, a model folder, or hf:ORG/NAME.", show_default=False)
]
RowsPath = Annotated[Path, Argument(metavar="FILE", help=f"{FILE_FORMATS}; - is stdin.", show_default=False)]
Drop = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="A column to leave out, by name or by number from 1. May be repeated."),
]
Text = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="The column of texts: its name, or its number if there is no header. Twice: pairs."),
]
Query = Annotated[str | None, Option(metavar="TEXT", help="For a reranker: the query. FILE holds its documents.")]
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
ProbabilityTolerance = Annotated[
    float | None,
    Option(help="Also go on until the error bar of the probabilities is this small.", rich_help_panel=_STOPPING),
]
MinCosine = Annotated[
    float | None,
    Option(help="For an embedder: the least cosine to float32's vector; 1 is exact.", rich_help_panel=_STOPPING),
]
ExactTop = Annotated[
    int | None, Option(help="How many places of a whole ranking must be float32's.", rich_help_panel=_STOPPING)
]

TopN = Annotated[
    int | None, Option(help="For a reranker: how many of each query's documents to rank.", rich_help_panel=_ANSWERS)
]
PromptName = Annotated[
    str | None, Option(help="Which of an embedder's prompts goes before each text.", rich_help_panel=_ANSWERS)
]
Labels = Annotated[
    list[str] | None,
    Option(metavar="A,B,...", help="For an NLI model: the labels to choose among.", rich_help_panel=_ANSWERS),
]
MultiLabel = Annotated[
    bool | None,
    Option("--multi-label", help="Judge each of --labels by itself.", show_default=False, rich_help_panel=_ANSWERS),
]
HypothesisTemplate = Annotated[
    str | None, Option(help="A sentence with {} in the place of the label.", rich_help_panel=_ANSWERS)
]
Aggregation = Annotated[
    str | None,
    Option(metavar="HOW", help="For a tagger: none, simple, first, max or average.", rich_help_panel=_ANSWERS),
]
IgnoreLabels = Annotated[
    list[str] | None,
    Option(metavar="A,B,...", help="A tagger's labels that make no entity; by default O.", rich_help_panel=_ANSWERS),
]
Outputs = Annotated[
    list[str] | None, Option(metavar="A,B,...", help="The outputs to give; by default all.", rich_help_panel=_ANSWERS)
]
Truncate = Annotated[
    bool | None,
    Option(
        "--truncate/--no-truncate",
        help="--no-truncate refuses a text that would be cut.",
        show_default=False,
        rich_help_panel=_ANSWERS,
    ),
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


def names(words: list[str] | None) -> list[str] | str | None:
    """One word holds names with commas between them. If the option is repeated, each word is one name."""
    return words[0] if words and len(words) == 1 else words or None


def given(**values: object) -> dict[str, Any]:
    """The options that the user set, so that the others keep the values in NAME.toml."""
    return {name: value for name, value in values.items() if value is not None}
