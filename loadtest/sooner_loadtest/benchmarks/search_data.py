"""The matrices that the search sections use, each with queries that are not among its rows. They are made once."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray
from tokenizers import Tokenizer

from sooner_loadtest.benchmarks.harness import Setup, cached
from sooner_loadtest.benchmarks.public.data import PublicData
from sooner_loadtest.peers.runtimes import on_onnxruntime

ROWS, COLUMNS = 469_000, 384  # about as many as the token states

_REPOSITORY = "Xenova/all-MiniLM-L6-v2"
_QUERIES = 256
_BATCH_TEXTS = 64

Floats = NDArray[np.float32]
Data = tuple[Path, Floats]  # the matrix's file, and the queries


def token_states(setup: Setup) -> Data:
    """MiniLM's last hidden state, of length 1, for every token of CLINC150 and BANKING77."""
    texts = PublicData(setup.texts).requests
    return _kept(setup, "token-states", lambda: np.concatenate(list(_embedded(texts, max(setup.threads)))))


def random_normal(setup: Setup) -> Data:
    shape = ROWS + _QUERIES, COLUMNS
    return _kept(setup, "normal", lambda: np.random.default_rng(0).standard_normal(shape, np.float32))


def alike(setup: Setup) -> Data:
    """One vector, with some entries of each copy changed in their last bit."""

    def make() -> Floats:
        random = np.random.default_rng(0)
        vector = random.standard_normal(COLUMNS, np.float32)
        bits = vector.view(np.int32) + random.integers(0, 2, (ROWS + _QUERIES, COLUMNS), np.int32)
        return np.asarray(bits.view(np.float32))

    return _kept(setup, "alike", make)


def _kept(setup: Setup, name: str, make: Callable[[], Floats]) -> Data:
    def write(target: Path) -> None:
        vectors = make()
        held_out = np.random.default_rng(0).choice(len(vectors), _QUERIES, replace=False)
        np.save(target.with_name(f"{name}-queries.npy"), vectors[held_out])
        np.save(target, np.delete(vectors, held_out, axis=0))

    matrix = cached(setup.cache / "search" / f"{name}.npy", write)
    return matrix, np.load(matrix.with_name(f"{name}-queries.npy"))


def _embedded(texts: list[str], threads: int) -> Iterator[Floats]:
    tokenizer = Tokenizer.from_file(hf_hub_download(_REPOSITORY, "tokenizer.json"))
    tokenizer.no_padding()
    run = on_onnxruntime(Path(hf_hub_download(_REPOSITORY, "onnx/model.onnx")), threads)

    by_length = defaultdict(list)  # so that no batch needs padding
    for text in texts:
        tokens = tokenizer.encode(text).ids
        by_length[len(tokens)].append(tokens)
    for group in by_length.values():
        for start in range(0, len(group), _BATCH_TEXTS):
            ids = np.array(group[start : start + _BATCH_TEXTS], np.int64)
            inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
            states = run(inputs).reshape(ids.size, -1)
            yield states / np.linalg.norm(states, axis=1, keepdims=True)
