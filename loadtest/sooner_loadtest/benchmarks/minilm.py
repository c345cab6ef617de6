"""Error and time per resolution of a transformer, beside onnxruntime: `python -m sooner_loadtest.benchmarks.minilm`.

It downloads Xenova/all-MiniLM-L6-v2 (90 MB, Apache-2.0), and needs `pip install huggingface_hub 'tokenizers>=1'`.
"""

import importlib
import statistics
import time
from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from rich.console import Console
from rich.table import Table
from typer import Option

import sooner
from sooner.cli.running import run
from sooner.errors import SoonerError
from sooner.graph.signature import Tensors
from sooner_loadtest.commands import new_app

_REPOSITORY = "Xenova/all-MiniLM-L6-v2"
_SENTENCES = (
    "The ferry to the island leaves at seven.",
    "When does the first boat sail?",
    "Fold the egg whites gently into the batter.",
    "This cake needs three eggs and no butter.",
    "The central bank left interest rates unchanged on Thursday.",
    "Mortgages are not getting any cheaper this year.",
    "My laptop will not wake from sleep after the update.",
    "How do I roll back a driver?",
    "She scored twice in the last ten minutes.",
    "The match was called off because of fog.",
    "Take one tablet with water before breakfast.",
    "A mild fever is common on the second day.",
    "Glaciers in the valley have lost a third of their ice.",
    "Last winter was the warmest on record.",
    "Please send the signed contract by Friday.",
    "The tenant must give two months' notice.",
)
_LONG_TOKENS = 128
_PADDING = 0

app = new_app()


@app.command()
def minilm(
    threads: Annotated[int, Option(min=1, help="For Sooner and onnxruntime alike.")] = 1,
    rounds: Annotated[int, Option(min=1, help="Passes over the texts.")] = 3,
) -> None:
    """Refine one text at a time, in turns with onnxruntime."""
    path, tokenizer = _download()
    model = sooner.load(path, threads=threads, progress=True)
    # Imported after `sooner`, which turns its usage reports off.
    onnxruntime = importlib.import_module("onnxruntime")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    peer = onnxruntime.InferenceSession(str(path), options)

    long_texts = [" ".join(_SENTENCES[start:] + _SENTENCES[:start]) for start in range(0, len(_SENTENCES), 4)]
    table = Table("tokens", "result", "ms", "onnxruntime ÷ it", "relative error", "lowest cosine")
    for texts in (_SENTENCES, long_texts):
        requests = [_encoded(tokenizer, text) for text in texts]
        times, errors, cosines = defaultdict(list), defaultdict(list), defaultdict(list)
        for inputs in requests * rounds:
            started = time.perf_counter()
            (truth,) = peer.run(None, inputs)
            times["onnxruntime"].append((time.perf_counter() - started) * 1000)
            for event in list(model.refine(inputs, early_stop=False)):
                name, (states,) = "exact" if event.exact else f"Ω_{event.resolution}", event.outputs.values()
                times[name].append(event.elapsed_ms)
                errors[name].append(np.linalg.norm(states - truth) / np.linalg.norm(truth))
                cosines[name].append(_embedding(states) @ _embedding(truth))
            times["exact alone"].append(model.predict(inputs).elapsed_ms)
        tokens = f"{statistics.mean(inputs['input_ids'].size for inputs in requests):.0f}"
        medians = {name: statistics.median(each) for name, each in times.items()}
        for name, ms in medians.items():
            quality = [f"{np.mean(errors[name]):.2g}", f"{min(cosines[name]):.5f}"] if name in errors else []
            table.add_row(tokens, name, f"{ms:.2f}", f"{medians['onnxruntime'] / ms:.2f}", *quality)
        table.add_section()
    table.caption = "Median ms from the request. The error is the token states'; the cosine is the text embedding's."
    Console().print(table)


def _download() -> tuple[Path, Any]:
    try:
        hub, tokenizers = (importlib.import_module(name) for name in ("huggingface_hub", "tokenizers"))
    except ImportError:
        raise SoonerError("this needs `pip install huggingface_hub 'tokenizers>=1'`", "missing_package") from None
    tokenizer = tokenizers.Tokenizer.from_file(hub.hf_hub_download(_REPOSITORY, "tokenizer.json"))
    return Path(hub.hf_hub_download(_REPOSITORY, "onnx/model.onnx")), tokenizer.compile()


def _encoded(tokenizer: Any, text: str) -> Tensors:
    ids = np.array([[token for token in tokenizer.encode(text).ids[:_LONG_TOKENS] if token != _PADDING]], np.int64)
    return {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}


def _embedding(states: NDArray[Any]) -> NDArray[Any]:
    mean = states[0].mean(axis=0, dtype=np.float64)
    return np.asarray(mean / np.linalg.norm(mean))


if __name__ == "__main__":
    run(app)
