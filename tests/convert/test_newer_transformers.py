"""The Attention operator, rotary embeddings, packed products, gated layers, and inputs that probes must know about."""

import numpy as np
import pytest
from onnx import TensorProto

from onnx_graphs import GraphBuilder, all_steps, onnxruntime_outputs, stage_kinds
from required_tools import need_package
from sooner import SoonerError
from sooner.predict.loading import load_converted
from sooner.runtime.inputs import probe_inputs
from sooner.runtime.program import LENGTHS
from transformer_graphs import HEADS, WIDTH, WORDS, token_rows

ONE_REGION = ["lookup", "onnxruntime", "region", "onnxruntime"]
HEAD_WIDTH, END = WIDTH // HEADS, 2


def encoder(folder, *, packed=None, rotary=None, mask="boolean", flat=False, end_head=None, **settings):
    """One layer with the Attention operator, which takes the `settings`, and a gated feed-forward layer."""
    g = GraphBuilder(opset=23)
    ids, kept = (g.input("n", "tokens", name=name, dtype=np.int64) for name in ("input_ids", "attention_mask"))
    x = g.Gather(g.weights(WORDS, WIDTH) * 8, ids)
    places = g.Expand(g.Range(0, g.Gather(g.Shape(ids), 1), 1), g.Shape(ids))
    angles = np.float32(np.arange(100)[:, np.newaxis] / 100 ** np.linspace(0, 1, HEAD_WIDTH // 2))

    def by_head(h):
        return g.Transpose(g.Reshape(h, [0, 0, HEADS, -1]), perm=[0, 2, 1, 3])

    def rotated(h):
        if rotary in ("operator", "interleaved"):
            interleaved = int(rotary == "interleaved")
            return g.RotaryEmbedding(h, np.cos(angles), np.sin(angles), places, interleaved=interleaved)
        both = g.Unsqueeze(g.Gather(np.tile(angles, 2), places), [1])
        first, second = g.Split(h, axis=-1, num_outputs=2, outputs=2)
        return g.Add(g.Mul(g.Concat(g.Neg(second), first, axis=-1), g.Sin(both)), g.Mul(h, g.Cos(both)))

    if packed == "thirds":
        together = g.Transpose(g.Reshape(g.dense(x, WIDTH, 3 * WIDTH), [0, 0, 3, HEADS, -1]), perm=[2, 0, 3, 1, 4])
        q, k, v = (g.Gather(together, index) for index in range(3))
    elif packed == "by head":
        together = g.Reshape(g.dense(x, WIDTH, 3 * WIDTH), [0, 0, HEADS, -1])
        q, k, v = (g.Transpose(h, perm=[0, 2, 1, 3]) for h in g.Split(together, axis=3, num_outputs=3, outputs=3))
    else:
        q, k, v = (h if flat else by_head(h) for h in (g.dense(x, WIDTH, WIDTH) for _ in range(3)))
    if rotary:
        q, k = rotated(q), rotated(k)

    allowed = g.Cast(g.Mul(g.Unsqueeze(kept, [1, 2]), g.Unsqueeze(g.Max(kept, 1), [1, 3])), to=TensorProto.BOOL)
    masks = {"boolean": [allowed], "added": [g.Where(allowed, 0.0, -1e4)], None: []}[mask]
    if flat:
        mixed = g.Attention(q, k, v, *masks, q_num_heads=HEADS, kv_num_heads=HEADS, **settings)
    else:
        mixed = g.Reshape(g.Transpose(g.Attention(q, k, v, *masks, **settings), perm=[0, 2, 1, 3]), [0, 0, -1])
    x = g.LayerNormalization(g.Add(g.dense(mixed, WIDTH, WIDTH), x), 1 + g.weights(WIDTH))
    gate, values = g.Split(g.dense(x, WIDTH, 4 * WIDTH), axis=-1, num_outputs=2, outputs=2)
    x = g.Add(g.dense(g.Mul(g.Mul(gate, g.Sigmoid(gate)), values), 2 * WIDTH, WIDTH), x)

    if end_head:
        ends = g.GatherND(x, g.Transpose(g.NonZero(g.Equal(ids, END))))
        ends = g.Reshape(ends, g.Concat(g.Shape(ids, end=1), [-1, WIDTH], axis=0))
        x = g.Gather(ends, -1, axis=1) if end_head == "last" else g.ReduceMean(ends, [1], keepdims=0)
        x = g.Tanh(g.dense(x, WIDTH, WIDTH))
    return g.save(folder, g.MatMul(x, g.weights(WIDTH, 3) * 8))


def checked(path, inputs, **options):
    """The program, whose resolutions come close to onnxruntime's first output, and end in it."""
    program = load_converted(path, **options).program()
    name, expected = next(iter(onnxruntime_outputs(path, inputs).items()))
    first, second, exact = (
        np.linalg.norm(step.outputs[name] - expected) / np.linalg.norm(expected) for step in all_steps(program, inputs)
    )
    assert 0 < first < (0.4 if options else 0.08)
    assert 0 < second < 0.04
    assert exact < 1e-5
    assert program.traits.fallbacks.count == 0
    return program


@pytest.mark.parametrize(
    "spelling",
    [
        {},
        {"flat": True, "mask": "added", "scale": 0.4},
        {"is_causal": 1},
        {"is_causal": 1, "mask": None, "packed": "by head"},
        {"packed": "thirds", "rotary": "spelt"},
        {"rotary": "operator"},
    ],
    ids=str,
)
def test_it_is_one_region_that_skips_padding(tmp_path, spelling):
    inputs = token_rows(4, tokens=60)
    program = checked(encoder(tmp_path, **spelling), inputs)
    described = program.describe()
    assert stage_kinds(program) == ONE_REGION
    assert {"attention", "gate"} <= set(described["stages"][2]["operators"])
    assert ("rotary ×2" in described["stages"][2]["operators"]) == ("rotary" in spelling)
    assert described["layered_share"] > 0.99
    assert program.traits.skips_padding

    lengths = inputs["attention_mask"].sum(axis=1)
    together = program.run(inputs | {LENGTHS: lengths}, 1, None)
    for row, length in enumerate(lengths):
        alone = program.run({name: x[row : row + 1, :length] for name, x in inputs.items()}, 1, None)
        np.testing.assert_allclose(alone.scores[0], together.scores[row, :length], atol=1e-5)


@pytest.mark.parametrize("spelling", [{"softcap": 1000.0}, {"rotary": "interleaved"}], ids=str)
def test_other_attention_stays_in_onnxruntime_and_is_said_to(tmp_path, spelling):
    described = checked(encoder(tmp_path, **spelling), token_rows(4)).describe()
    assert described["layered_share"] <= 0.99
    assert any(note.startswith("attention is not layered") for note in described["notes"])


def test_the_bits_of_release_0_2_keep_its_stages(tmp_path):
    """Its calibrations measured their noise."""
    program = checked(encoder(tmp_path, packed="thirds", rotary="spelt"), token_rows(4), bits=(4, 8))
    assert stage_kinds(program) == ["onnxruntime", "region"] * 3 + ["onnxruntime"]
    assert "dense 64×192" in program.describe()["stages"][1]["operators"]


def rows_with_ends(*counts):
    inputs = token_rows(len(counts))
    for ids, count in zip(inputs["input_ids"], counts, strict=True):
        ids[1 : 1 + 2 * count : 2] = END
    return inputs


def test_a_head_on_the_last_end_token_is_layered_and_mixes_no_rows(tmp_path):
    path, inputs = encoder(tmp_path, end_head="last"), rows_with_ends(1, 3)
    program = checked(path, rows_with_ends(*[2] * 30))
    assert program.signature.independent_rows
    assert program.traits.skips_padding
    (alone,), (mixed,) = (onnxruntime_outputs(path, inputs, block).values() for block in (1, None))
    assert not np.allclose(mixed, alone, atol=0.1)
    np.testing.assert_allclose(program.run(inputs, 3, None).scores, alone, atol=1e-5)

    program.run(probe_inputs(program.signature, 2, seed=0), 1, None)
    for resolution in (1, 3):
        with pytest.raises(SoonerError, match="cannot run on these inputs"):
            program.run(rows_with_ends(1, 0), resolution, None)


def test_rows_are_never_batched_for_another_head_on_end_tokens(tmp_path):
    assert not checked(encoder(tmp_path, end_head="mean"), rows_with_ends(*[2] * 30)).signature.independent_rows


@pytest.mark.parametrize("earlier", [0, 5])
def test_a_decoder_is_layered_with_or_without_earlier_tokens(tmp_path, earlier):
    g = GraphBuilder()
    ids, kept = g.input("n", "tokens", name="input_ids", dtype=np.int64), g.input("n", "all", name="attention_mask")
    x = g.Gather(g.weights(WORDS, 200) * 8, ids)
    keys = g.Concat(g.input("n", "past", 200, name="past_key_values.0.key"), g.dense(x, 200, 200), axis=1)
    count = g.Cast(g.Gather(g.Shape(keys), 1), to=TensorProto.FLOAT)
    mean = g.Div(g.ReduceSum(g.Mul(keys, g.Unsqueeze(kept, [2])), [1]), count)
    inputs = {
        "input_ids": token_rows(3)["input_ids"],
        "attention_mask": np.ones((3, 12 + earlier), np.float32),
        "past_key_values.0.key": g.weights(3, earlier, 200),
    }
    program = checked(g.save(tmp_path, g.dense(g.Add(x, mean), 200, 200)), inputs)
    assert program.signature.divisible(inputs)
    assert program.run(inputs, 1, None).noise.shape == (3,)


def test_an_image_of_a_size_that_only_the_weights_fix_is_layered(tmp_path):
    g = GraphBuilder()
    patches = g.Conv(g.input("n", "channels", "height", "width"), g.weights(200, 3, 4, 4), strides=[4, 4])
    x = g.Add(g.Transpose(g.Reshape(patches, [0, 200, -1]), perm=[0, 2, 1]), g.weights(1, 36, 200))
    checked(g.save(tmp_path, g.dense(x, 200, 200)), {"x": g.weights(2, 3, 24, 24)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "attention"), [("XLMRoberta", "sdpa"), ("MPNet", "eager"), ("ModernBert", "sdpa"), ("Bart", "eager")]
)
def test_what_pytorch_exports_has_all_its_attention_in_one_region(tmp_path, name, attention):
    torch, transformers = need_package("torch"), need_package("transformers")
    sizes = {"hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 4, "intermediate_size": 128}
    if name == "Bart":
        halves = {"layers": 1, "attention_heads": 4, "ffn_dim": 128}
        sizes = {f"{half}_{key}": size for half in ("encoder", "decoder") for key, size in halves.items()}
        sizes |= {"d_model": 64, "use_cache": False}
    config = getattr(transformers, f"{name}Config")(vocab_size=WORDS, pad_token_id=1, **sizes)
    torch.manual_seed(0)
    model = transformers.AutoModelForSequenceClassification.from_config(config, attn_implementation=attention).eval()
    traced = {key: torch.tensor(value) for key, value in rows_with_ends(1, 1).items()}
    torch.onnx.export(
        model,
        kwargs=traced,
        f=tmp_path / "model.onnx",
        input_names=list(traced),
        dynamic_axes={key: {0: "rows", 1: "tokens"} for key in traced},
        opset_version=17,
        dynamo=False,
    )
    program = checked(tmp_path / "model.onnx", rows_with_ends(*[2] * 30))
    assert program.traits.skips_padding
    assert not any("attention" in note for note in program.describe()["notes"])
