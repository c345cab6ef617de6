"""The examples of docs/retrieval.md, and the README's on the same server, run as written, on the hub's own models."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from required_tools import need, need_package
from servers import serve, wait_until

ROOT = Path(__file__).parents[2]
PAGE, README = (ROOT / "docs/retrieval.md").read_text(), (ROOT / "README.md").read_text()


def blocks(language, page=PAGE):
    return re.findall(rf"^```{language}\n(.*?)^```", page, re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_examples_find_the_answer(tmp_path):
    need_package("langchain_openai")
    need_package("qdrant_client")
    (command,) = blocks("sh")
    assert command in README
    assets = {"HF_ASSETS_CACHE": str(tmp_path)}  # the calibrations are written there
    with serve(*shlex.split(command)[2:], env=assets, probe="live") as server:
        wait_until(lambda: server.answers() or "cannot be reached" in server.log(), 400, "the models")
        need(server.answers(), "a download from the hub")
        script = "\n".join(blocks("python") + blocks("python", README)).replace("http://127.0.0.1:8000", server.url)
        environment = os.environ | assets | {"no_proxy": "127.0.0.1"}
        line = [sys.executable, "-c", script]
        done = subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert server.http.get("/v1/models/cross-encoder%2Fms-marco-MiniLM-L6-v2").json()["task"] == "reranking"
        by_hub_id = server.http.post("/models/sentence-transformers/all-MiniLM-L6-v2/embed", json={"inputs": "a"})
    assert (tmp_path / "vectors/collection/paragraphs").is_dir()
    best, _, in_process, width, readme_width = done.stdout.splitlines()
    assert best.partition(" ")[2] == in_process
    assert in_process.startswith("The Rhine rises")
    assert int(width) == int(readme_width) == len(by_hub_id.json()[0]) == 384
