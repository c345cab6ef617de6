"""The examples of the README and of docs/python.md run as written, and the manual's links lead somewhere."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from required_tools import need
from servers import serve

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    fenced = re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)
    return [text for kind, text in fenced if kind == language]


@pytest.fixture(scope="module")
def run():
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "no_proxy": "*"}
    with serve(command="demo") as server:

        def run(program, text):
            text = text.replace("http://127.0.0.1:8000", server.url)
            done = subprocess.run([*program, text], cwd=ROOT, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            return done.stdout

        yield run


def test_curl_prints_the_events_that_are_shown(run):
    need(shutil.which("curl"), "curl")
    (example,) = [text for text in blocks("README.md", "sh") if text.startswith("curl")]
    events = [json.loads(line[5:]) for line in run(["sh", "-ec"], example).splitlines() if line.startswith("data:")]
    (shown,) = blocks("README.md", "")
    for event, line in zip(events, shown.splitlines(), strict=True):
        fields = json.loads(line[5:].replace(", …", ""))
        assert fields.pop("error_bar") == pytest.approx(event["error_bar"], abs=0.01)
        assert fields.items() <= event.items()


@pytest.mark.slow
def test_the_commands(run):
    (example,) = [text for text in blocks("README.md", "sh") if text.startswith("sooner")]
    printed = run(["sh", "-ec"], example)
    assert all(words in printed for words in ("argmax", "onnxruntime", "settled"))


def test_the_python(run):
    assert "[7 2 1 0 4 1 4 9" in run([sys.executable, "-c"], blocks("docs/python.md", "python")[0])


@pytest.mark.parametrize("page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], (
                target,
                anchor,
            )
