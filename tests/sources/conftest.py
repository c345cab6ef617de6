import pytest
from huggingface_hub import constants

from required_tools import need_package


@pytest.fixture
def offline(tmp_path, monkeypatch):
    """A hub that is only a cache. Exports and tokenizers are made in this process, with its imports done."""
    torch = need_package("torch")
    from sooner.sources import checkpoints, export, tokenizer_files

    def run_exporter(_, source, target, *splade):
        try:
            export.export(source, target, bool(splade))
        except ValueError as error:
            raise ChildProcessError(error) from error

    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(constants, "HF_ASSETS_CACHE", str(tmp_path / "assets"))
    monkeypatch.setattr(checkpoints, "run_module", run_exporter)
    monkeypatch.setattr(
        tokenizer_files, "_built_in_subprocess", lambda at: tokenizer_files.load_with_transformers(at)[1]
    )
    torch.set_num_threads(1)
    with torch.no_grad():
        yield
