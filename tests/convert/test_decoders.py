"""Decoders and DeBERTa in one region: RMSNorm, fewer heads of keys, an empty cache, relative positions, one token."""

import numpy as np
import pytest
from onnx import TensorProto, helper

import sooner
from onnx_graphs import GraphBuilder, all_steps, load_program, onnxruntime_outputs, stage_kinds
from required_tools import need_package
from sooner.kernels.region import Region
from sooner.runtime.program import LENGTHS, READ
from sooner.runtime.sessions import Session
from text_models import sentences, tokenizer
from transformer_graphs import HEADS, WORDS, token_rows

WIDTH, KEY_HEADS = 128, 2
HEAD_WIDTH = WIDTH // HEADS


def decoder(folder, *, norm="reciprocal", cache=False, pick=None):
    """One layer, as Qwen3 has it. With `cache` it takes what Optimum's exports take."""
    g = GraphBuilder(opset=23 if norm == "operator" else 18)
    ids, kept = g.input("n", "tokens", name="input_ids", dtype=np.int64), "attention_mask"
    g.input("n", "all", name=kept, dtype=np.int64)
    all_places = g.Range(0, g.Gather(g.Shape(kept), 1), 1)
    places = g.input("n", "tokens", name="position_ids", dtype=np.int64) if cache else g.Unsqueeze(all_places, [0])
    angles = g.Mul(g.Cast(g.Unsqueeze(places, [1, 3]), to=TensorProto.FLOAT), np.tile(g.weights(HEAD_WIDTH // 2), 2))

    def normalised(h, width):
        gain = 1 + g.weights(width)
        if norm == "operator":
            return g.RMSNormalization(h, gain, epsilon=1e-3)
        mean = g.Add(g.ReduceMean(g.Mul(h, h) if norm == "power" else g.Pow(h, 2.0), [-1]), 1e-3)
        if norm == "fourth root":  # which is not RMSNorm
            return g.Div(h, g.Pow(mean, 0.25))
        factor = g.Pow(mean, -0.5) if norm == "power" else g.Div(1.0, g.Sqrt(mean))
        return g.Mul(gain, g.Cast(g.Mul(h, factor), to=TensorProto.FLOAT))

    def by_head(h, heads):
        return g.Reshape(g.MatMul(h, g.weights(WIDTH, heads * HEAD_WIDTH)), [0, 0, heads, -1])

    def rotated(h):
        h = g.Transpose(normalised(h, HEAD_WIDTH), perm=[0, 2, 1, 3])
        first, second = g.Split(h, axis=-1, num_outputs=2, outputs=2)
        return g.Add(g.Mul(h, g.Cos(angles)), g.Mul(g.Concat(g.Neg(second), first, axis=-1), g.Sin(angles)))

    def repeated(h):
        wide = g.Expand(g.Unsqueeze(h, [2]), [1, 1, HEADS // KEY_HEADS, 1, 1])
        return g.Reshape(wide, [0, HEADS, -1, HEAD_WIDTH])

    x = g.Gather(g.weights(WORDS, WIDTH) * 8, ids)
    h = normalised(x, WIDTH)
    q, k, v = rotated(by_head(h, HEADS)), rotated(by_head(h, KEY_HEADS)), by_head(h, KEY_HEADS)
    v = g.Transpose(v, perm=[0, 2, 1, 3])
    if cache:
        past = (g.input("n", KEY_HEADS, "past", HEAD_WIDTH, name=f"past_key_values.0.{at}") for at in ("key", "value"))
        k, v = (g.Concat(earlier, new, axis=-2) for earlier, new in zip(past, (k, v), strict=True))
    is_real = g.Cast(g.Unsqueeze(kept, [1, 2]), to=TensorProto.BOOL)
    allowed = g.And(g.LessOrEqual(all_places, g.Unsqueeze(places, [1, 3])), is_real)
    scores = g.Mul(g.MatMul(q, g.Transpose(repeated(k), perm=[0, 1, 3, 2])), HEAD_WIDTH**-0.5)
    mixed = g.MatMul(g.Softmax(g.Add(scores, g.Where(allowed, 0.0, -3e38))), repeated(v))
    x = g.Add(x, g.dense(g.Reshape(g.Transpose(mixed, perm=[0, 2, 1, 3]), [0, 0, -1]), WIDTH, WIDTH))
    x = normalised(g.Add(x, g.dense(g.Tanh(g.dense(normalised(x, WIDTH), WIDTH, WIDTH)), WIDTH, WIDTH)), WIDTH)
    if pick:
        last = g.Sub(g.ReduceSum(kept, [1]), {"last": 1, "second last": 2}[pick])
        x = g.GatherElements(x, g.Expand(g.Unsqueeze(last, [2]), [1, 1, WIDTH]), axis=1)
        x = g.MatMul(g.Squeeze(x, [1]), g.weights(WIDTH, 2))
    outputs = {"last_hidden_state": x} | ({"present.0.key": k, "present.0.value": v} if cache else {})
    g.nodes += [helper.make_node("Identity", [tensor], [name]) for name, tensor in outputs.items()]
    return g.save(folder, *outputs)


def cached_rows(count, earlier=0):
    inputs = token_rows(count, tokens=30)
    inputs["attention_mask"] = np.pad(inputs["attention_mask"], ((0, 0), (earlier, 0)), constant_values=1)
    past = np.random.default_rng(0).normal(size=(2, count, KEY_HEADS, earlier, HEAD_WIDTH)).astype(np.float32)
    places = np.tile(earlier + np.arange(30), (count, 1))
    return inputs | {"position_ids": places, "past_key_values.0.key": past[0], "past_key_values.0.value": past[1]}


def checked(path, inputs, regions=1, lengths=None):
    """The program. At the real tokens of every output, 16 bits are within a thousandth of onnxruntime's."""
    program, is_real = load_program(path), inputs["attention_mask"] == 1
    steps = all_steps(program, inputs | (lengths or {}))
    for name, expected in onnxruntime_outputs(path, inputs).items():
        at = is_real if expected.ndim == 3 else ...
        if expected.ndim == 4:
            at = np.broadcast_to(is_real[:, np.newaxis], expected.shape[:3])
        errors = [np.linalg.norm((step.outputs[name] - expected)[at]) / np.linalg.norm(expected[at]) for step in steps]
        assert errors[2] < 1e-5 < errors[1] < 1e-3 < errors[0] < 0.1
    assert stage_kinds(program).count("region") == regions
    assert program.traits.fallbacks.count == 0
    return program


def operators(program):
    return next(stage["operators"] for stage in program.describe()["stages"] if stage["kind"] == "region")


@pytest.fixture
def ranks(monkeypatch):
    """Of each output that the kernel gives: 2 if it is of one token."""
    seen, run = [], Region.run

    def watched(*arguments):
        outputs, noise = run(*arguments)
        seen.extend(output.ndim for output in outputs.values())
        return outputs, noise

    monkeypatch.setattr(Region, "run", watched)
    return seen


@pytest.mark.parametrize("norm", ["reciprocal", "power", "operator"])
def test_a_decoder_is_one_region_whose_rows_share_a_pass(tmp_path, norm):
    inputs = token_rows(5, tokens=40)
    program, lengths = checked(decoder(tmp_path, norm=norm), inputs), inputs["attention_mask"].sum(axis=1)
    assert stage_kinds(program) == ["lookup", "onnxruntime", "region"]
    assert {"rms_norm ×5", "rotary ×2", "attention"} <= set(operators(program))
    assert program.traits.skips_padding
    together = program.run(inputs | {LENGTHS: lengths}, 1, None)
    for row, length in enumerate(lengths):
        alone = program.run({name: x[row : row + 1, :length] for name, x in inputs.items()}, 1, None)
        np.testing.assert_array_equal(alone.scores[0], together.scores[row, :length])


def test_what_only_looks_like_rms_norm_stays_in_onnxruntime(tmp_path):
    program = checked(decoder(tmp_path, norm="fourth root"), token_rows(3), regions=3)
    assert "rms_norm" not in str(program.describe())
    assert program.describe()["layered_share"] < 0.7  # attention is much of a paragraph's work


def test_older_bits_keep_the_stages_that_their_calibrations_measured(tmp_path):
    assert stage_kinds(load_program(decoder(tmp_path), bits=(7, 8))) == ["onnxruntime", "region"] * 3 + ["onnxruntime"]


def test_an_empty_cache_is_handed_on_unless_the_caller_keeps_none(tmp_path):
    inputs = cached_rows(3)
    program = checked(decoder(tmp_path, cache=True), inputs)
    lean = program.without_cache_outputs()
    assert stage_kinds(lean) == stage_kinds(program)[:-1] == ["lookup", "onnxruntime", "region"]
    for whole, step in zip(all_steps(program, inputs), all_steps(lean, inputs), strict=True):
        ((name, states),) = step.outputs.items()
        np.testing.assert_array_equal(states, whole.outputs[name])
    assert program.signature.samples_in(inputs) is inputs


def test_earlier_tokens_get_the_exact_answer_and_teach_no_error_bar(tmp_path):
    path, inputs = decoder(tmp_path, cache=True), cached_rows(3, earlier=5)
    program = load_program(path)
    for name, expected in onnxruntime_outputs(path, inputs).items():
        np.testing.assert_allclose(program.run(inputs, 1, None).outputs[name], expected, atol=1e-5)
    assert program.signature.overridden(inputs)
    assert program.signature.samples_in(inputs) is None
    assert [event.exact for event in sooner.load(path).refine(inputs)] == [True]


def test_the_masks_of_long_texts_are_not_remembered(tmp_path):
    program = load_program(decoder(tmp_path))
    for tokens in (20, 800):
        program.run(token_rows(1, tokens=tokens), 1, None)
    assert len(program._stages[1]._remembered) == 1


@pytest.mark.parametrize(("token", "rank"), [("first", 2), ("last", 2), ("third", 3)])
def test_the_last_layer_is_computed_only_for_the_token_that_a_caller_reads(tmp_path, ranks, token, rank):
    program, inputs = load_program(decoder(tmp_path)), token_rows(4)
    inputs[LENGTHS] = lengths = inputs["attention_mask"].sum(axis=1)
    places = {"first": 0 * lengths, "last": lengths - 1, "third": 0 * lengths + 2}[token]
    whole, read = (program.run(each, 1, None) for each in (inputs, inputs | {READ: places}))
    assert ranks[-2:] == [3, rank]
    np.testing.assert_allclose(read.scores[range(4), places], whole.scores[range(4), places], atol=1e-5)
    np.testing.assert_array_equal(read.noise, whole.noise)


@pytest.mark.parametrize(("pick", "rank"), [("last", 2), ("second last", 3)])
def test_and_only_for_the_token_that_the_graphs_own_head_reads(tmp_path, ranks, pick, rank):
    inputs = token_rows(6)
    program = checked(decoder(tmp_path, pick=pick), inputs)
    with_padding = program.run(inputs, 2, None)
    without = program.run(inputs | {LENGTHS: inputs["attention_mask"].sum(axis=1)}, 2, None)
    assert ranks[-2:] == [3, rank]
    np.testing.assert_allclose(without.scores, with_padding.scores, atol=1e-5)


def last_token_embedder(folder):
    decoder(folder, cache=True)
    tokenizer().save(str(folder / "tokenizer.json"))
    (folder / "config.json").write_text('{"architectures": ["TinyModel"], "max_position_embeddings": 64}')
    return sooner.load(folder, pooling="lasttoken", threads=1)


def test_a_prefix_is_computed_once_however_many_passes_its_request_takes(tmp_path, monkeypatch):
    model, texts = last_token_embedder(tmp_path), [f"ba de fi ba de {text}" for text in sentences(5)]
    alone = [model.embed(text, max_resolution=1)[0] for text in texts]
    known, complete = [], Region._complete
    monkeypatch.setattr(Region, "_complete", lambda *given: known.append(given[1].shared.is_known) or complete(*given))
    monkeypatch.setattr("sooner.work._ROWS_AT_A_TIME", 2)
    for _ in range(2):
        np.testing.assert_array_equal(model.embed(texts, max_resolution=1), alone)
    assert known == [False, True, True] * 2


def test_texts_of_all_lengths_share_one_pass_for_their_last_tokens(tmp_path, ranks):
    model, texts = last_token_embedder(tmp_path), sentences(12)
    ranks.clear()
    early = model.embed(texts, max_resolution=1)
    assert ranks == [2]
    exact = model.embed(texts, early_stop=False)
    assert 0 < np.linalg.norm(early - exact) < 0.05 * np.linalg.norm(exact)


def test_a_short_text_needs_no_onnxruntime_after_one_of_its_length_and_mask(tmp_path, monkeypatch):
    path, calls, run = decoder(tmp_path), [], Session.run
    program, other = load_program(path), load_program(path)
    monkeypatch.setattr(Session, "run", lambda *arguments: calls.append(1) or run(*arguments))
    masks = np.array([[[1] * 9], [[1] * 9], [[1, 0] + [1] * 7]])
    for ids, mask, called in zip(
        np.random.default_rng(0).integers(WORDS, size=(3, 1, 9)), masks, (1, 0, 1), strict=True
    ):
        calls.clear()
        inputs = {"input_ids": ids, "attention_mask": mask}
        scores = program.run(inputs, 2, None).scores
        assert len(calls) == called
        np.testing.assert_allclose(scores, other.run(inputs, 3, None).scores, atol=5e-3)


def relative_attention(folder, reach, *, zeroes_hidden=False, absolute=False):
    """As DeBERTa has it. With `absolute`, the terms also depend on the query's place, which only far ones show."""
    g = GraphBuilder()
    ids, kept = (g.input("n", "tokens", name=name, dtype=np.int64) for name in ("input_ids", "attention_mask"))
    x, places = g.Gather(g.weights(WORDS, WIDTH) * 8, ids), g.Range(0, g.Gather(g.Shape(ids), 1), 1)
    distances = g.Sub(g.Unsqueeze(places, [1]), places)
    if absolute:
        distances = g.Add(distances, g.Unsqueeze(g.Div(places, 300), [1]))
    buckets = g.Div(g.Add(g.Clip(distances, -reach, reach), reach), 2)
    q, k, v = (g.Reshape(g.dense(x, WIDTH, WIDTH), [0, 0, HEADS, -1]) for _ in range(3))
    q, k, v = (g.Transpose(h, perm=[0, 2, 1, 3]) for h in (q, k, v))
    scores = g.MatMul(q, g.Div(g.Transpose(k, perm=[0, 1, 3, 2]), 9.0))

    def term(h):
        by_bucket = g.MatMul(h, g.weights(HEADS, HEAD_WIDTH, reach + 1))
        return g.GatherElements(by_bucket, g.Expand(buckets, g.Shape(scores)), axis=3)

    scores = g.Add(scores, g.Add(term(q), g.Transpose(term(k), perm=[0, 1, 3, 2])))
    hidden = g.Equal(g.Mul(g.Unsqueeze(kept, [1, 2]), g.Unsqueeze(kept, [1, 3])), 0)
    shares = g.Softmax(g.Where(hidden, -3e38, scores))
    mixed = g.MatMul(g.Where(hidden, 0.0, shares) if zeroes_hidden else shares, v)
    x = g.Add(x, g.dense(g.Reshape(g.Transpose(mixed, perm=[0, 2, 1, 3]), [0, 0, -1]), WIDTH, WIDTH))
    return g.save(folder, x)


@pytest.mark.parametrize(("reach", "zeroes_hidden"), [(20, False), (200, True)])
def test_relative_positions_hold_beyond_their_reach(tmp_path, reach, zeroes_hidden):
    program = checked(relative_attention(tmp_path, reach, zeroes_hidden=zeroes_hidden), token_rows(2, 2 * reach))
    assert "relative attention" in operators(program)


def test_terms_that_depend_on_more_than_the_distance_stay_in_onnxruntime(tmp_path):
    program = checked(relative_attention(tmp_path, 20, absolute=True), token_rows(1, tokens=400), regions=2)
    assert any(note.startswith("attention is not layered") for note in program.describe()["notes"])


def test_a_rows_cost_follows_from_its_length_and_the_shapes_alone(tmp_path, monkeypatch):
    path = decoder(tmp_path)
    cost = load_program(path).traits.cost
    monkeypatch.setenv("SOONER_CACHE_DIR", str(tmp_path / "another cache"))
    assert load_program(path).traits.cost(100) == cost(100)
    assert cost(100)[0] < cost(100)[1] < cost(100)[2]
    # Attention multiplies each pair of tokens twice. Its softmax and its mask cost about as much again.
    for_each_pair = (cost(20_000)[0] - 2 * cost(10_000)[0]) / (2 * 10_000**2)
    assert 2 * WIDTH < for_each_pair < 6 * WIDTH


_RELATIVE = {"relative_attention": True, "position_buckets": 16, "norm_rel_ebd": "layer_norm", "share_att_key": True}
_SETTINGS = {
    "Llama": {"num_key_value_heads": 2},
    "Qwen3": {"num_key_value_heads": 2, "head_dim": 64},
    "Gemma3Text": {"num_key_value_heads": 1, "head_dim": 64, "sliding_window": 20},
    "DebertaV2": _RELATIVE
    | {"pos_att_type": ["p2c", "c2p"], "position_biased_input": False, "pooler_hidden_size": 128},
    "ModernBert": {"local_attention": 20},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "head", "attention"),
    [
        ("Llama", "ForSequenceClassification", "sdpa"),
        ("Qwen3", "", "eager"),
        ("Gemma3Text", "", "sdpa"),
        ("DebertaV2", "ForSequenceClassification", "eager"),
        ("ModernBert", "", "eager"),
    ],
)
def test_what_pytorch_exports_is_one_region(tmp_path, name, head, attention):
    torch, transformers = need_package("torch"), need_package("transformers")
    sizes = {"hidden_size": 128, "num_hidden_layers": 2, "num_attention_heads": 4, "intermediate_size": 192}
    settings = sizes | _SETTINGS[name] | {"max_position_embeddings": 64, "initializer_range": 0.08, "use_cache": False}
    config = getattr(transformers, f"{name}Config")(vocab_size=WORDS, pad_token_id=0, **settings)
    torch.manual_seed(0)
    model = getattr(transformers, f"AutoModel{head}").from_config(config, attn_implementation=attention).eval()
    for vector in (each for each in model.parameters() if each.ndim == 1):
        vector.data += 0.1 * torch.randn_like(vector)
    traced = {key: torch.tensor(value) for key, value in token_rows(2).items()}
    axes = {key: {0: "rows", 1: "tokens"} for key in traced}
    path = tmp_path / "model.onnx"

    class FirstOutput(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = model

        def forward(self, ids, mask):
            return self.model(input_ids=ids, attention_mask=mask)[0]

    arguments = tuple(traced.values())
    torch.onnx.export(FirstOutput().eval(), arguments, path, input_names=list(traced), dynamic_axes=axes, dynamo=False)
    inputs = token_rows(8, tokens=150)
    program = checked(path, inputs, lengths={LENGTHS: inputs["attention_mask"].sum(axis=1)})
    assert program.traits.skips_padding
    assert program.describe()["layered_share"] > 0.99
