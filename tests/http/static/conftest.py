import shutil

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from playwright.sync_api import expect, sync_playwright

from api_models import branches, echo
from pages import KEY, MARKUP, MARKUP_LABELS
from required_tools import need
from servers import serve
from text_models import model_folder

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]

expect.set_options(timeout=30_000)


def save_labelled_model(path):
    """A classifier whose input, output and labels are all named in markup. It picks the largest of three numbers."""
    nodes = [
        helper.make_node("MatMul", ["<u>x</u>", "weights"], ["scores"]),
        helper.make_node("Softmax", ["scores"], ["<i>chances</i>"]),
        helper.make_node("ArgMax", ["<i>chances</i>"], ["best"], axis=1, keepdims=0),
        helper.make_node("Gather", ["labels", "best"], ["label"]),
    ]
    inputs = [helper.make_tensor_value_info("<u>x</u>", TensorProto.FLOAT, ["rows", 3])]
    outputs = [
        helper.make_tensor_value_info("label", TensorProto.STRING, ["rows"]),
        helper.make_tensor_value_info("<i>chances</i>", TensorProto.FLOAT, ["rows", 3]),
    ]
    constants = {"weights": np.eye(3, dtype=np.float32), "labels": np.array(MARKUP_LABELS, object)}
    tensors = [numpy_helper.from_array(value, name) for name, value in constants.items()]
    graph = helper.make_graph(nodes, "labelled", inputs, outputs, tensors)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path)


@pytest.fixture(scope="module")
def browser():
    """For a module only: while Playwright runs, no other test can start an event loop."""
    need(CHROMIUM, "Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=[*OFFLINE, "--disable-gpu", "--no-first-run"])


@pytest.fixture(scope="session")
def server(models, tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    save_labelled_model(folder / f"{MARKUP}.onnx")
    branches(folder / "branches.onnx")
    echo(folder / "echo.onnx")
    for task in ("classifier", "multi_label", "tagger"):
        model_folder(folder / f"text-{task}", task)
    shipped = [models / f"{name}.onnx" for name in ("digits", "parity", "parity-paper")]
    with serve(*shipped, folder, "--no-learn", "--threads", 1, "--workers", 2, env={"SOONER_API_KEY": KEY}) as running:
        yield running


@pytest.fixture
def visit(browser, server):
    """Opens the page. Any error in a script, and any request to another address, fails the test."""
    pages, faults = [], []
    own = (server.url, f"blob:{server.url}")

    def open_page(view="", key=KEY, **options):
        page = browser.new_page(**{"reduced_motion": "reduce", **options})
        pages.append(page)
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
        page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
        page.goto(f"{server.url}/{view}")
        page.get_by_label("API key").fill(key)
        page.keyboard.press("Enter")
        return page

    yield open_page
    for page in pages:
        page.close()
    assert not faults
