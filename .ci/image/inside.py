"""What check.py runs inside containers: `python inside.py FUNCTION ARGUMENT...`."""

import io
import os
import subprocess
import sys
import tempfile
import time
from http.server import ThreadingHTTPServer
from pathlib import Path

import httpx
import numpy as np

import sooner  # noqa: F401  (before onnxruntime, whose usage reports it turns off)

KEY = os.environ.get("SOONER_API_KEY", "")
server = httpx.Client(base_url="http://127.0.0.1:8000", headers={"x-api-key": KEY} if KEY else {}, timeout=60)


def predict(model, **request):
    response = server.post(f"/v1/models/{model}/predict", **request)
    assert response.status_code == 200, response.text
    return response.json()


def make_models(folder):
    """Those to mount in models/, and in baked/ one that is calibrated and exported as the manual says."""
    import onnx

    from photographs import image_classifier
    from text_models import model_folder, rotated_folder

    models = Path(folder) / "models"
    model_folder(models / "texts")
    (models / "photos").mkdir()
    image_classifier(models / "photos")
    lower = '<ir_version: 8, opset_import: ["": 17]> g (string[n] x) => (string[n] y) {'
    lower += 'y = StringNormalizer <case_change_action = "LOWER"> (x) }'
    onnx.save(onnx.parser.parse_model(lower), models / "lower.onnx")

    source = rotated_folder(Path(tempfile.mkdtemp()))
    subprocess.run(["sooner", "calibrate", source], check=True)
    subprocess.run(["sooner", "export", source, Path(folder) / "baked/tiny"], check=True)


def formats():
    import pyarrow
    import pyarrow.parquet
    from PIL import Image

    texts, table, photograph = ["ba de", "fi go ku"], io.BytesIO(), io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table({"text": texts}), table)
    assert predict("texts", content=table.getvalue())["outputs"] == predict("texts", json=texts)["outputs"]
    Image.new("RGB", (60, 40), "orange").save(photograph, "JPEG")
    assert len(predict("photos", content=photograph.getvalue())["decisions"]) == 1
    # This operator of onnxruntime needs a locale.
    assert predict("lower", json=["\xc4B"])["outputs"]["y"] == ["\xe4b"]


def early_answers():
    calibration = server.get("/v1/models/tiny").json()["calibration"]
    assert (calibration["state"], calibration["learning"]) == ("calibrated", False)
    # With a deadline to meet, or in a stream, the early resolutions run however little a tiny model gains by them.
    stream = server.post("/v1/models/tiny/stream", json=["ba de", "fi go ku", "la mi no pu"]).text
    assert '"reason":"settled"' in stream
    print([line.partition('"elapsed_ms"')[0] for line in stream.splitlines()])


def hub():
    """It has one repository, and that is private."""
    from mock_hub import Hub, files_of
    from text_models import model_folder

    class PrivateHub(Hub):
        def answer(self, status, body, **headers):
            if self.headers["Authorization"] == f"Bearer {os.environ['HF_TOKEN']}":
                return super().answer(status, body, **headers)
            return super().answer(401, b"{}", **{"X-Error-Code": "RepoNotFound"})

    with ThreadingHTTPServer(("", 8080), PrivateHub) as listening:
        listening.repositories = {"private/tiny": files_of(model_folder(Path(tempfile.mkdtemp())))}
        listening.downloaded, listening.withheld = set(), set()
        listening.serve_forever()


def demo_and_hub_models():
    assert os.getuid() != 0
    samples = server.get("/v1/samples", params={"count": 5}).json()
    event = predict("digits", json=samples["pixels"])
    assert (event["decisions"], event["reason"]) == (samples["labels"], "settled")
    assert predict("tiny", json=["ba de"])["decisions"][0] in ("low", "middle", "high")
    assert "<title>Sooner" in server.get("/").text
    assert server.get("/v1/models", headers={"x-api-key": "wrong"}).status_code == 401


def has_answered_a_load_test():
    counted = 'sooner_answers_total{model="digits",'
    assert sum(float(line.split()[-1]) for line in server.get("/metrics").text.splitlines() if counted in line) > 10


def job_on_two_nodes():
    from sooner_client import Client

    assert (Path.home() / "ray_bootstrap_config.yaml").is_file(), "Ray would look for a cloud"
    matrix, deadline = np.random.default_rng(0).integers(-100, 100, (2048, 1024)), time.monotonic() + 120
    with Client("http://127.0.0.1:8000") as client:
        while len({worker.host for worker in client.workers() if worker.host and worker.state != "down"}) < 2:
            assert time.monotonic() < deadline, "a node has no worker"
            time.sleep(1)
        client.put_matrix("weights", matrix)
        job = client.submit_job("weights", matrix[0])
        np.testing.assert_array_equal(client.wait_for_job(job).result, matrix @ matrix[0])


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
