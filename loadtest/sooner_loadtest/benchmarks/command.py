"""`sooner-benchmark`"""

import json
import os
import signal
import sys
import time
from pathlib import Path
from typing import Annotated

import xxhash
from typer import Argument, Option

from sooner import SoonerError
from sooner_loadtest.commands import new_app, numbers, run

app = new_app()


@app.command()
def benchmark(
    sections: Annotated[
        list[str] | None,
        Argument(
            help="Names, or their beginnings: minilm, granite, smollm, marco, mxbai, distilbert, ner, "
            "http, search, jobs, mlp.",
            show_default="all whose data is given",
        ),
    ] = None,
    texts: Annotated[
        Path | None, Option(help="A folder with sst2-*.tsv, xquad.en.json, banking-*.csv and clinc.json.")
    ] = None,
    mnist: Annotated[Path | None, Option(help="MNIST as an .npz, for the MLPs.")] = None,
    mlp: Annotated[list[Path] | None, Option(help="A classifier of MNIST's digits. May be repeated.")] = None,
    threads: Annotated[str, Option(metavar="N,N…", help="For Sooner and each peer alike.")] = "1,2",
    seconds: Annotated[float, Option(min=0, max=3600, help="The length of each timing; 0 times no public model.")] = 10,
    check_seconds: Annotated[
        float, Option(min=0, help="The most for comparing one row's answers with float32's; 0 compares none.")
    ] = 60,
    cpu_time: Annotated[
        bool, Option("--cpu-time", help="Time public models by the CPU's clock, for one thread on a busy machine.")
    ] = False,
    choices: Annotated[bool, Option("--choices", help="Also time each fixed choice of resolutions.")] = False,
    keep_calibrations: Annotated[bool, Option("--keep-calibrations", help="Use those of the last run.")] = False,
    output: Annotated[Path, Option("--output", "-o", help="For benchmark.json and Sooner's calibrations.")] = Path(
        "build/benchmark"
    ),
    cache: Annotated[Path, Option(help="For the peers' models, answers and trials.")] = Path(
        "~/.cache/sooner-benchmark"
    ),
    prepare: Annotated[bool, Option("--prepare", help="Only fill the cache. This times nothing.")] = False,
    report: Annotated[bool, Option("--report", help="Only show what benchmark.json holds.")] = False,
) -> None:
    """Measure Sooner and its peers in turns, on the same inputs with the same threads, and print Markdown tables."""
    # NumPy's own threads would spin on the cores that are being measured.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ["TOKENIZERS_PARALLELISM"] = "false"  # or every contestant would have more threads than it is given
    from sooner_loadtest.benchmarks.harness import PEER_PACKAGES, Results, Setup, describe_machine, markdown
    from sooner_loadtest.benchmarks.sections import SECTIONS, chosen
    from sooner_loadtest.peers.runtimes import is_installed

    machine = describe_machine()
    setup = Setup(
        output=output,
        cache=cache.expanduser() / xxhash.xxh32_hexdigest(json.dumps(machine).encode()),
        threads=numbers("--threads", threads, int),
        seconds=seconds,
        check_seconds=check_seconds,
        cpu_time=cpu_time,
        choices=choices,
        keep_calibrations=keep_calibrations,
        texts=texts,
        mnist=mnist,
        mlps=mlp or (),
    )
    if cpu_time and list(setup.threads) != [1]:
        raise SoonerError("--cpu-time would count threads that wait; give --threads 1", "bad_option")
    names, results = chosen(sections or [""]), Results(output)
    if not report:
        lacking = [name for name in names if (needs := SECTIONS[name].needs) and not getattr(setup, needs)]
        if sections and lacking:
            raise SoonerError(f"{lacking[0]} needs --{SECTIONS[lacking[0]].needs}; see docs/loadtest.md", "bad_option")
        if missing := [package for package in PEER_PACKAGES if not is_installed(package)]:
            _say(f"Not installed, so left out: {', '.join(missing)}. The extra `peers` has them.")
        _say(f"{machine['cpu']}, {machine['cores']} cores")
        output.mkdir(parents=True, exist_ok=True)
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that the servers are stopped
        for name in (name for name in names if name not in lacking):
            started = time.monotonic()
            if prepare:
                SECTIONS[name].prepare(setup)
            else:
                for figure in SECTIONS[name].measure(setup):
                    results.add(name, figure)
            _say(f"{name} took {time.monotonic() - started:.0f} s")
    if not prepare:
        print(markdown(figure for name in names for figure in results.figures(name)))


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def main() -> None:
    run(app)
