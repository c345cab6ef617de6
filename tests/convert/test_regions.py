"""Transformers and other models with dense activations, on rotated planes."""

import numpy as np
import onnx
import pytest

from onnx_graphs import GraphBuilder, all_steps, load_program, onnxruntime_outputs, stage_kinds
from sooner import SoonerError
from sooner.predict.loading import load_converted
from sooner.runtime.program import LENGTHS
from sooner.runtime.programs.staged import RegionStage, SubgraphStage
from sooner.runtime.sessions import Session
from transformer_graphs import WORDS, token_rows, transformer

ONE_REGION = ["onnxruntime", "region", "onnxruntime"]


def checked(path, inputs):
    """The program, whose errors fall from 4 bits to 7, to 8, and to none."""
    program, (expected,) = load_program(path, bits=(4, 7, 8)), onnxruntime_outputs(path, inputs).values()
    errors = [np.linalg.norm(step.scores - expected) / np.linalg.norm(expected) for step in all_steps(program, inputs)]
    assert errors[0] < 0.45
    assert errors[1] < min(0.08, errors[0] / 2)
    assert errors[2] < min(0.04, errors[0] / 4)
    assert errors[3] < 1e-6
    return program


@pytest.mark.parametrize(
    "spelling",
    [
        {},
        {"mask": "filled", "norm": "spelt"},
        {"mask": "window", "scale": "both", "head": "tokens"},
        {"mask": None, "pre_norm": True},
    ],
    ids=str,
)
def test_a_transformer_is_one_region_however_it_is_spelt(tmp_path, spelling):
    program = checked(transformer(tmp_path, **spelling), token_rows(6, tokens=50))
    described = program.describe()
    assert stage_kinds(program) == ONE_REGION
    assert "attention ×2" in described["stages"][1]["operators"]
    assert (described["planes"], described["exact_in"]) == ("rotated", "onnxruntime")
    assert described["layered_share"] > 0.99


@pytest.mark.parametrize("twist", ["heads", "positions"])
def test_attention_that_is_not_plain_stays_in_onnxruntime(tmp_path, twist):
    program = checked(transformer(tmp_path, twist=twist), token_rows(6))
    assert stage_kinds(program) == ["onnxruntime", "region"] * 3 + ["onnxruntime"]
    assert not program.traits.skips_padding


def test_padding_and_other_rows_change_no_early_bit(tmp_path):
    program, inputs = load_program(transformer(tmp_path, head="tokens")), token_rows(9, tokens=40)
    lengths = inputs["attention_mask"].sum(axis=1)
    assert program.traits.skips_padding
    for resolution in (1, 2):
        together = program.run(inputs | {LENGTHS: lengths}, resolution, None)
        for row, length in enumerate(lengths):
            alone = program.run({name: x[row : row + 1, :length] for name, x in inputs.items()}, resolution, None)
            np.testing.assert_allclose(alone.scores[0], together.scores[row, :length], atol=1e-5)
            assert alone.noise[0] == together.noise[row]


def test_a_token_beyond_the_vocabulary_is_refused_at_every_resolution(tmp_path):
    program, inputs = load_program(transformer(tmp_path)), token_rows(1)
    inputs["input_ids"][0, 0] = WORDS
    for resolution in (1, 2, 3):
        with pytest.raises(SoonerError, match="out of data bounds"):
            program.run(inputs, resolution, None)


def test_planes_follow_from_the_graph(tmp_path):
    def planes(activation, width, **options):
        g = GraphBuilder()
        y = g.dense(getattr(g, activation)(g.dense(g.input("n", 300), 300, width)), width, width)
        path = g.save(tmp_path, g.Softmax(g.dense(getattr(g, activation)(y), width, 10)))
        described = load_program(path, **options).describe()
        return described["planes"], described["exact_in"]

    assert planes("Tanh", 1000) == ("rotated", "onnxruntime")
    assert planes("Relu", 1000) == ("plain", "kernel")
    assert planes("Tanh", 100) == ("plain", "kernel")
    assert planes("Tanh", 1000, bits=(4, 12))[0] == "plain"


@pytest.mark.parametrize("seed", range(12))
def test_random_graphs_of_tokens(tmp_path, seed):
    g = GraphBuilder(seed)
    if seed < 6:
        tensors, x = [g.dense(g.input("n", "tokens", 70), 70, 200)], None
    else:
        tensors = [g.Gather(g.weights(WORDS, 200) * 14, g.input("n", "tokens", dtype=np.int64))]
        x = g.random.integers(WORDS, size=(3, 5))
    moves = [
        lambda a, b: g.dense(a, 200, 200),
        lambda a, b: g.Add(a, b),
        lambda a, b: g.Mul(a, g.Sigmoid(b)),
        lambda a, b: g.LayerNormalization(a, 1 + g.weights(200)),
        lambda a, b: g.Add(a, g.ReduceMean(b, axes=[1])),
        lambda a, b: g.Sub(g.weights(200), g.LeakyRelu(a)),
        lambda a, b: g.Add(a, g.Unsqueeze(g.dense(g.Gather(b, 0, axis=1), 200, 200), [1])),
    ]
    for move in g.random.integers(len(moves), size=12):
        tensors.append(moves[move](tensors[-1], g.random.choice(tensors)))
    path = g.save(tmp_path, g.dense(tensors[-1], 200, 200))
    inputs = {"x": g.random.normal(size=(3, 5, 70)).astype(np.float32) if x is None else x}
    assert checked(path, inputs).describe()["planes"] == "rotated"

    _, sixteen_bits, exact = all_steps(load_program(path), inputs)
    assert 0 < np.linalg.norm(sixteen_bits.scores - exact.scores) < 1e-3 * np.linalg.norm(exact.scores)


@pytest.mark.parametrize("spelling", [{}, {"norm": "spelt", "pre_norm": True}, {"head": "tokens"}], ids=str)
def test_a_classifiers_exact_graph_drops_the_other_tokens_after_its_last_attention(tmp_path, spelling):
    converted = load_converted(transformer(tmp_path, **spelling))
    nodes = onnx.load_from_string(converted.plan.exact.model.tobytes()).graph.node
    assert sum("sooner/first_token" in node.input for node in nodes) == (0 if "head" in spelling else 2)


@pytest.mark.parametrize(("mask", "queries"), [("square", 1), ("from the third query", 12)])
def test_a_mask_is_not_repeated_for_each_query_unless_it_differs(tmp_path, mask, queries):
    path, inputs = transformer(tmp_path, mask=mask, head="tokens"), token_rows(3)
    checked(path, inputs)
    converted = load_converted(path, bits=(7, 8))
    SubgraphStage(converted.plan.stages[0], threads=1).run(inputs)
    assert [tensor.shape for tensor in inputs.values() if tensor.ndim == 4] == [(3, 1, queries, 12)]


def test_a_large_embedding_table_is_held_once(tmp_path):
    g = GraphBuilder()
    states = g.Gather(g.weights(6000, 200) * 80, g.input("n", "tokens", name="ids", dtype=np.int64))
    path = g.save(tmp_path, g.dense(states, 200, 200))
    checked(path, {"ids": g.random.integers(6000, size=(3, 7))})
    plan = load_converted(path).plan
    (table,) = plan.exact.tables
    assert np.shares_memory(plan.stages[0].table, plan.exact.weights[table])
    plan = load_converted(path, bits=(7, 8)).plan
    assert plan.stages[0].tables == (table,)
    assert np.shares_memory(plan.stages[0].weights[table], plan.exact.weights[table])


def test_a_failed_stage_falls_back_to_exact_and_is_logged_and_counted(tmp_path, monkeypatch, caplog):
    path, inputs = transformer(tmp_path), token_rows(2)
    program, (expected,) = load_program(path), onnxruntime_outputs(path, inputs).values()

    def fail(*_):
        raise ValueError("its parts do not fit")

    monkeypatch.setattr(RegionStage, "run", fail)
    for _ in range(3):
        np.testing.assert_allclose(program.run(inputs, 1, None).scores, expected, atol=1e-5)
    assert program.traits.fallbacks.count == 3
    assert caplog.text.count("its parts do not fit") == 2

    inputs["input_ids"][0, 0] = WORDS
    with pytest.raises(SoonerError):
        program.run(inputs, 1, None)
    assert program.traits.fallbacks.count == 3


@pytest.mark.parametrize("fault", [KeyError, TypeError, ValueError])
def test_a_fault_of_ours_is_not_reported_as_bad_input(tmp_path, monkeypatch, fault):
    program, inputs = load_program(transformer(tmp_path)), token_rows(2)

    def fail(*_):
        raise fault

    monkeypatch.setattr(Session, "run", fail)
    with pytest.raises(fault) as raised:
        program.run(inputs | {"attention_mask": inputs["attention_mask"][:1]}, 1, None)
    assert not isinstance(raised.value, SoonerError)
