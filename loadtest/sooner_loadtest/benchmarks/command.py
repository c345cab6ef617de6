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
            "with --texts: sentences, long-texts, tagging, embedding, reranking, others, exact, resolutions, "
            "decisions, cosines, rankings, calibration-times, fitting, text-http, openai, text-flood, "
            "search, search-approximate; with --photos: photos.",
            show_default="all",
        ),
    ] = None,
    wide: Annotated[Path, Option(help="From `python models/train.py wide`.")] = Path("models/wide.onnx"),
    gelu: Annotated[Path | None, Option(help="Its GELU twin.", show_default="wide-gelu.onnx beside it")] = None,
    small: Annotated[Path | None, Option(help="A small MNIST classifier.", show_default="the shipped digits")] = None,
    mnist: Annotated[Path | None, Option(help="MNIST as an .npz.", show_default="the shipped samples")] = None,
    texts: Annotated[
        Path | None, Option(help="A folder with sst2-*.tsv, banking-*.csv, xquad.en.json and clinc.json.")
    ] = None,
    photos: Annotated[Path | None, Option(help="A folder of .jpg files.")] = None,
    model: Annotated[
        list[str] | None, Option(help="One more text classifier or tagger for `others`: hf:ORG/NAME. May be repeated.")
    ] = None,
    risk: Annotated[
        float, Option(min=0.001, max=0.5, help="The least for public models; a higher one calibrates sooner.")
    ] = 0.001,
    threads: Annotated[str, Option(metavar="N,N…", help="For Sooner and each peer alike.")] = "1,2",
    output: Annotated[Path, Option("--output", "-o", help="For benchmark.json and plots.")] = Path("build/benchmark"),
    effort: Annotated[float, Option(min=0.01, max=100, help="Scales the time spent measuring.")] = 1,
    seconds: Annotated[float, Option(min=0.01, max=3600, help="The length of each timing of a public model.")] = 10,
    allowance_ms: Annotated[float, Option(min=0, max=19, help="Tell servers a deadline this much shorter.")] = 0,
    soak_seconds: Annotated[float, Option(min=1, max=86_400, help="The length of the soak.")] = 300,
    prepare: Annotated[
        bool, Option("--prepare", help="Only calibrate afresh, quantize and convert what the sections need.")
    ] = False,
    prepare_peers: Annotated[
        bool, Option("--prepare-peers", help="Only fetch public models, quantize them and store the peers' answers.")
    ] = False,
    report: Annotated[bool, Option("--report", help="Only show what benchmark.json holds.")] = False,
) -> None:
    """Measure Sooner and its peers in turns, on the same inputs with the same threads."""
    # NumPy's own threads would spin on the cores that are being measured.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ["TOKENIZERS_PARALLELISM"] = "false"  # or every contestant would have more threads than it is given
    from sooner.storage import SHIPPED
    from sooner_loadtest.benchmarks.public.data import PublicData
    from sooner_loadtest.benchmarks.public.models import PublicSetup
    from sooner_loadtest.benchmarks.sections import SECTIONS, run_sections, show_claims
    from sooner_loadtest.benchmarks.setup import Setup

    given = {None: True, "texts": texts, "photos": photos}
    names = sections or [name for name, section in SECTIONS.items() if report or given[section.needs]]
    if unknown := [name for name in names if name not in SECTIONS]:
        raise SoonerError(f"there is no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}", "bad_option")
    thread_counts = numbers("--threads", threads, int)
    models = {"wide": wide, "gelu": gelu or wide.with_name("wide-gelu.onnx"), "small": small or SHIPPED / "digits.onnx"}
    public = PublicSetup(
        data=PublicData(texts, photos),
        work=output / "work" / "public",
        risk=risk,
        others=model or (),
        seconds=seconds,
        threads=max(thread_counts, default=1),
        afresh=prepare or not sections,
    )
    setup = Setup(models, mnist, output / "work", effort, allowance_ms, soak_seconds, public)
    if not report:
        setup.work.mkdir(parents=True, exist_ok=True)
        for name in names:
            SECTIONS[name].prepare_peers(setup)
        if prepare_peers:
            return
        if public.afresh and not all(SECTIONS[name].needs for name in names):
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
