"""A model from the hub that cannot be fetched at the start."""

from mock_hub import files_of, mock_hub
from servers import serve, wait_until
from text_models import model_folder


def test_a_failed_fetch_is_tried_again_while_the_others_serve_and_the_server_is_not_ready(tmp_path):
    local = model_folder(tmp_path / "local")
    with mock_hub({"acme/late": files_of(local)}) as hub:
        hub.withheld.add("model.onnx")
        env = {"HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}", "HF_HUB_OFFLINE": 0, "HF_TOKEN": ""}
        env |= {"HF_HOME": tmp_path / "hf", "HF_ASSETS_CACHE": tmp_path / "assets"}
        env["SOONER_MODELS"] = f"mine=hf:acme/late@v1:{local}"
        with serve("--reload-seconds", 0, env=env, probe="live") as server:

            def status(name):
                return server.http.post(f"/models/{name}", json={"inputs": "ba de"}).status_code

            wait_until(lambda: "not ready without mine" in server.log())
            assert [server.http.get(path).status_code for path in ("/v2/health/ready", "/health")] == [503, 503]
            assert (status("local"), status("mine")) == (200, 404)
            hub.withheld.clear()
            wait_until(server.answers)
            assert [status(name) for name in ("mine", "acme/late", "acme/late@v1")] == [200] * 3
            assert [status(name) for name in ("late", "acme/late@v2", "other/late")] == [404] * 3
            assert server.log().count("could not be loaded") == 1
