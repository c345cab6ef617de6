"""The matrices that the search sections use, each with queries that are not among its rows. They are made once."""

import csv
import importlib
import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from sooner.errors import SoonerError
from sooner.progress import progress_bar
from sooner.storage import atomic_write
from sooner_loadtest.benchmarks.setup import Floats, Setup

ROWS, COLUMNS = 469_000, 384  # about as many as the token states

_REPOSITORY = "Xenova/all-MiniLM-L6-v2"
_QUERIES = 256
_BATCH_TEXTS = 64

Data = tuple[Path, Floats]  # the matrix's file, and the queries


def token_states(setup: Setup) -> Data:
    """MiniLM's last hidden state, of length 1, for every token of CLINC150 and BANKING77."""
    return _kept(setup, "token-states", lambda: np.concatenate(list(_embedded(_texts(setup.public.data.folder)))))


def random_normal(setup: Setup, rows: int | None = None) -> Data:
    shape = (rows or ROWS) + _QUERIES, COLUMNS
    return _kept(setup, f"normal-{rows or ROWS}", lambda: np.random.default_rng(0).standard_normal(shape, np.float32))


def alike(setup: Setup) -> Data:
    """One vector, with some entries of each copy changed in their last bit."""

    def make() -> Floats:
        random = np.random.default_rng(0)
        vector = random.standard_normal(COLUMNS, np.float32)
        bits = vector.view(np.int32) + random.integers(0, 2, (ROWS + _QUERIES, COLUMNS), np.int32)
        return np.asarray(bits.view(np.float32))

    return _kept(setup, f"alike-{ROWS}", make)


def _kept(setup: Setup, name: str, make: Callable[[], Floats]) -> Data:
    matrix, queries = setup.work / f"{name}.npy", setup.work / f"{name}-queries.npy"
    if not matrix.exists():
        vectors = make()
        held_out = np.random.default_rng(0).choice(len(vectors), _QUERIES, replace=False)
        np.save(queries, vectors[held_out])
        with atomic_write(matrix) as file:
            np.save(file, np.delete(vectors, held_out, axis=0))
    return matrix, np.load(queries)


def _texts(folder: Path | None) -> list[str]:
    if folder is None or not (folder / "clinc.json").exists():
        raise SoonerError("this needs --texts, a folder with clinc.json and banking-*.csv", "bad_option")
    texts = [text for part in json.loads((folder / "clinc.json").read_bytes()).values() for text, _ in part]
    for path in folder.glob("banking-*.csv"):
        with path.open(newline="", encoding="utf-8") as file:
            texts += [row["text"] for row in csv.DictReader(file)]
    return sorted({" ".join(text.split()) for text in texts})


def _embedded(texts: list[str]) -> Iterator[Floats]:
    try:
        hub, tokenizers, onnxruntime = map(importlib.import_module, ("huggingface_hub", "tokenizers", "onnxruntime"))
    except ImportError as error:
        raise SoonerError(f"embedding texts needs `pip install {error.name}`", "missing_package") from None
    tokenizer = tokenizers.Tokenizer.from_file(hub.hf_hub_download(_REPOSITORY, "tokenizer.json"))
    tokenizer.no_padding()
    session = onnxruntime.InferenceSession(hub.hf_hub_download(_REPOSITORY, "onnx/model.onnx"))

    by_length = defaultdict(list)  # so that no batch needs padding
    for text in texts:
        tokens = tokenizer.encode(text).ids
        by_length[len(tokens)].append(tokens)
    with progress_bar("Embedding", True, transient=True) as advance:
        for group in by_length.values():
            for start in range(0, len(group), _BATCH_TEXTS):
                ids = np.array(group[start : start + _BATCH_TEXTS], np.int64)
                inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
                states = session.run(None, inputs)[0].reshape(ids.size, -1)
                yield states / np.linalg.norm(states, axis=1, keepdims=True)
                advance(len(ids) / len(texts))
