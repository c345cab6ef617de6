"""Real vectors to search: the last hidden state of every token of some texts, from all-MiniLM-L6-v2 (Apache-2.0)."""

import importlib
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from sooner.errors import SoonerError
from sooner_loadtest.benchmarks.setup import Floats

_REPOSITORY = "Xenova/all-MiniLM-L6-v2"
_BATCH = 64


def token_states(texts: Sequence[str], threads: int) -> Iterator[Floats]:
    """Batches of shape (tokens, 384), each row of length 1. Downloads the model (90 MB) on first use."""
    try:
        hub, tokenizers, onnxruntime = map(importlib.import_module, ("huggingface_hub", "tokenizers", "onnxruntime"))
    except ImportError as error:
        raise SoonerError(f"embedding texts needs `pip install {error.name}`", "missing_package") from None
    tokenizer = tokenizers.Tokenizer.from_file(hub.hf_hub_download(_REPOSITORY, "tokenizer.json"))
    tokenizer.no_padding()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    session = onnxruntime.InferenceSession(hub.hf_hub_download(_REPOSITORY, "onnx/model.onnx"), options)

    by_length = defaultdict(list)  # so that no batch needs padding
    for text in sorted(set(texts)):
        tokens = tokenizer.encode(text).ids
        by_length[len(tokens)].append(tokens)
    for group in by_length.values():
        for start in range(0, len(group), _BATCH):
            ids = np.array(group[start : start + _BATCH], np.int64)
            inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
            states = session.run(None, inputs)[0].reshape(ids.size, -1)
            yield states / np.linalg.norm(states, axis=1, keepdims=True)
