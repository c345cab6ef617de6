"""`sooner-benchmark`"""

import os
import signal
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sooner.cli.running import run
from sooner.errors import SoonerError
from sooner_loadtest.commands import new_app, numbers

app = new_app()


@app.command()
def benchmark(
    sections: Annotated[
        list[str] | None,
        Argument(
            help="single, agreement, batch, gelu, small, latency, "
            "throughput, overload, flood, neighbours, cores, learning, calibrating, overhead, scaling, soak, "
            "search-random, search-alike, search-large-k, search-scaling; "
            "with --texts: exact, sentences, decisions, fitting, text-http, others, resolutions, "
            "search, search-approximate.",
            show_default="all",
        ),
    ] = None,
    wide: Annotated[Path, Option(help="From `python models/train.py wide`.")] = Path("models/wide.onnx"),
    gelu: Annotated[Path | None, Option(help="Its GELU twin.", show_default="wide-gelu.onnx beside it")] = None,
    small: Annotated[Path | None, Option(help="A small MNIST classifier.", show_default="the shipped digits")] = None,
    mnist: Annotated[Path | None, Option(help="MNIST as an .npz.", show_default="the shipped samples")] = None,
    texts: Annotated[Path | None, Option(help="A folder with sst2-*.tsv, banking-*.csv and clinc.json.")] = None,
    model: Annotated[
        list[str] | None, Option(help="One more text classifier or tagger for `others`: hf:ORG/NAME. May be repeated.")
    ] = None,
    risk: Annotated[float, Option(min=0.001, max=0.5, help="Of text models; a higher one calibrates sooner.")] = 0.001,
    threads: Annotated[str, Option(metavar="N,N…", help="For Sooner and each peer alike.")] = "1,2",
    output: Annotated[Path, Option("--output", "-o", help="For benchmark.json and plots.")] = Path("build/benchmark"),
    effort: Annotated[float, Option(min=0.01, max=100, help="Scales the time spent measuring.")] = 1,
    allowance_ms: Annotated[float, Option(min=0, max=19, help="Tell servers a deadline this much shorter.")] = 0,
    soak_seconds: Annotated[float, Option(min=1, max=86_400, help="The length of the soak.")] = 300,
    prepare: Annotated[
        bool, Option("--prepare", help="Only calibrate afresh, quantize and convert what the sections need.")
    ] = False,
    report: Annotated[bool, Option("--report", help="Only show what benchmark.json holds.")] = False,
) -> None:
    """Measure Sooner and its peers in turns, on the same inputs with the same threads."""
    # NumPy's own threads would spin on the cores that are being measured.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from sooner.storage import SHIPPED
    from sooner_loadtest.benchmarks.sections import SECTIONS, run_sections, show_claims
    from sooner_loadtest.benchmarks.setup import Setup
    from sooner_loadtest.benchmarks.text_setup import TextSetup

    names = sections or [name for name, section in SECTIONS.items() if texts or report or not section.needs_texts]
    if unknown := [name for name in names if name not in SECTIONS]:
        raise SoonerError(f"there is no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}", "bad_option")
    thread_counts = numbers("--threads", threads, int)
    models = {"wide": wide, "gelu": gelu or wide.with_name("wide-gelu.onnx"), "small": small or SHIPPED / "digits.onnx"}
    text_setup = TextSetup(texts, output / "work" / "texts", risk, model or (), afresh=prepare or not sections)
    setup = Setup(models, mnist, output / "work", effort, allowance_ms, soak_seconds, text_setup)
    if not report:
        setup.work.mkdir(parents=True, exist_ok=True)
        if text_setup.afresh and not all(SECTIONS[name].needs_texts for name in names):
            setup.forget_calibration()
        for name in names:
            SECTIONS[name].prepare(setup)
        if prepare:
            return
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that the servers are stopped
        run_sections(names, setup, thread_counts, output)
    show_claims(names, output)


def main() -> None:
    run(app)
