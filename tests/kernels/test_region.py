"""Regions on each instruction set that this CPU has. Their arrays end at a guard page."""

from dataclasses import replace

import numpy as np
import pytest

from guard_pages import guarded, guarded_scratch
from kernel_references import centred_digits, reference_product
from region_cases import attention, gelu, layer_norm, products
from sooner.kernels.cpu import supported_sets
from sooner.kernels.layers import Elementwise
from sooner.kernels.region import (
    Attention,
    LayerNorm,
    Multiply,
    Operation,
    Prefix,
    Region,
    RelativePositions,
    Rotary,
    Sum,
)
from sooner.kernels.rotated import MAX_LANE_NORM, largest_lane_norms
from sooner.weights.fitting import Moments
from sooner.weights.rotation import rotated_planes


@pytest.fixture(params=supported_sets())
def instruction_set(request, monkeypatch):
    monkeypatch.setenv("SOONER_KERNEL", request.param)


@pytest.fixture(autouse=True)
def guard_pages(monkeypatch):
    monkeypatch.setattr("sooner.kernels.region.region.scratch_arrays", guarded_scratch)
    monkeypatch.setattr("sooner.kernels.region.region.floats", lambda array: guarded(np.asarray(array, np.float32)))


def product(x, plane, outputs, threads=1):
    plane = replace(plane, digits=guarded(plane.digits))
    region = Region([Operation(plane, ("x",), "y")], {"x": x.shape[1], "y": outputs}, {"x", "y"}, ["y"], threads)
    return region.run({"x": x}, np.ones(len(x), np.int64), 1)[0]["y"]


def block(width, heads, pooled=(), threads=1, bits=8, token="first"):
    random = np.random.default_rng(0)
    weights = [random.normal(size=(width, width)).astype(np.float32) / width**0.5 for _ in range(4)]
    planes = [each[0] for each in rotated_planes(weights, [bits])]
    gain = random.normal(size=width).astype(np.float32)
    operations = [
        *(Operation(plane, ("x",), name) for plane, name in zip(planes, "qkv", strict=False)),
        Operation(Attention(heads, 0.3, "mask"), ("q", "k", "v"), "mixed"),
        Operation(Sum(), ("mixed", "x"), "sum"),
        Operation(LayerNorm(gain, -gain, 1e-5), ("sum",), "normal"),
        Operation(planes[3], ("normal",), "hidden"),
        Operation(Elementwise("gelu"), ("hidden",), "y"),
    ]
    widths = dict.fromkeys(["x", *(each.output for each in operations)], width)
    return Region(operations, widths, pooled, ["normal", "y"], threads, token), planes, gain


def watch_sharing(*regions):
    """A list that gets, for each later call of their kernel, the shared tokens and whether they were known."""
    found = []
    for region in regions:
        region._run = lambda *given, run=region._run: found.append(given[2].shared[:2]) or run(*given)
    return found


@pytest.mark.arm
def test_a_product_has_the_bits_of_the_reference(instruction_set):
    for x, plane, outputs in products():
        np.testing.assert_array_equal(product(x, plane, outputs), reference_product(x, plane)[:, :outputs])


@pytest.mark.parametrize(("width", "heads"), [(64, 2), (90, 9), (200, 1)])
@pytest.mark.parametrize("mask_axes", [(1, 1, 1), (4, 1, 1), (1, 1, 41), (4, "heads", 41)])
def test_a_block_equals_numpy_and_skips_padding(instruction_set, width, heads, mask_axes):
    random, lengths = np.random.default_rng(1), np.array([41, 1, 16, 23])
    x = random.normal(size=(4, 41, width)).astype(np.float32)
    mask = random.normal(size=(*(heads if size == "heads" else size for size in mask_axes), 41)).astype(np.float32)
    region, planes, gain = block(width, heads)
    for row, length in enumerate(lengths):
        x[row, length:] = np.nan
    outputs, noise = region.run({"x": x, "mask": mask}, lengths, 41)

    assert np.isfinite(noise).all()
    for row, length in enumerate(lengths):
        tokens, normal = x[row, :length], outputs["normal"][row, :length]
        projected = (reference_product(tokens, plane)[:, :width] for plane in planes[:3])
        mixed = attention(*projected, heads, 0.3, np.broadcast_to(mask, (4, heads, 41, 41))[row, :, :length, :length])
        np.testing.assert_allclose(normal, layer_norm(mixed + tokens, gain, -gain), atol=1e-4)
        hidden = reference_product(normal, planes[3])[:, :width]
        np.testing.assert_allclose(outputs["y"][row, :length], gelu(hidden), atol=3e-4)
        assert not outputs["y"][row, length:].any()


def test_a_sequence_has_the_same_bits_in_any_batch_on_any_threads_and_pooled(instruction_set):
    random = np.random.default_rng(2)
    lengths = np.append(random.integers(1, 60, 20), 200)
    x = random.normal(size=(len(lengths), 200, 128)).astype(np.float32)
    alone, pooled = block(128, 4)[0], block(128, 4, {"q", "mixed", "sum", "normal", "hidden", "y"}, threads=2)[0]
    no_mask = np.zeros(1, np.float32)
    together, noise = block(128, 4, threads=3)[0].run({"x": x, "mask": no_mask}, lengths, 200)
    np.testing.assert_array_equal(pooled.run({"x": x, "mask": no_mask}, lengths, 200)[0]["y"], together["y"][:, 0])
    for row, length in enumerate(lengths.tolist()):
        own, own_noise = alone.run({"x": x[row : row + 1, :length], "mask": no_mask}, lengths[row : row + 1], length)
        np.testing.assert_array_equal(own["y"][0], together["y"][row, :length])
        assert own_noise[0] == noise[row]
    masked = np.where(np.arange(200) < lengths[0], 0, -1e4).astype(np.float32)
    padded = alone.run({"x": x[:1], "mask": masked}, np.array([200]), 200)[0]["y"]
    np.testing.assert_array_equal(padded[0, : lengths[0]], together["y"][0, : lengths[0]])


@pytest.mark.parametrize("seed", range(6))
def test_no_division_of_the_work_changes_a_bit(seed):
    """Few rows are divided by columns and many by rows; a mask may repeat one row, or differ for each query."""
    random = np.random.default_rng(seed)
    count, tokens = [(1, 30), (1, 400), (300, 1), (9, 70), (3, 150), (2, 25)][seed]
    lengths = random.integers(-(-tokens // 2), tokens + 1, count)
    x = random.normal(size=(count, tokens, 320)).astype(np.float32)
    row = random.normal(size=(count, 1, 1, tokens)).astype(np.float32)
    expected, noise = block(320, 5, bits=7)[0].run({"x": x, "mask": row}, lengths, tokens)
    for threads, heads in ((2, 1), (5, 5)):
        mask = np.broadcast_to(row, (count, heads, tokens, tokens))
        outputs, own_noise = block(320, 5, threads=threads, bits=7)[0].run({"x": x, "mask": mask}, lengths, tokens)
        np.testing.assert_array_equal(outputs["y"], expected["y"])
        np.testing.assert_array_equal(own_noise, noise)


def visible(tokens, before, after):
    distances = np.arange(tokens) - np.arange(tokens)[:, None]
    return np.where((-before <= distances) & (distances <= after), 0, np.finfo(np.float32).min).astype(np.float32)


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.arm), *range(1, 24)])
def test_attention_equals_numpy_for_any_heads_masks_and_positions(instruction_set, seed):
    random = np.random.default_rng(seed)
    key_heads, group, width = random.integers(1, 4), random.integers(1, 4), random.choice([1, 6, 16, 40, 64, 130])
    heads, tokens = int(key_heads * group), int(random.choice([1, 7, 17, 48, 49, 100, 150]))
    lengths = np.append(random.integers(1, tokens + 1, 2), tokens)
    tensors = {
        name: random.normal(size=(3, tokens, count * width)).astype(np.float32)
        for name, count in zip("qkv", (heads, key_heads, key_heads), strict=True)
    }
    mask = visible(tokens, *[(999, 999), (999, 0), (20, 0), (9, 9), (70, 70), (-3, 999)][seed % 6])
    if seed % 5 == 4:
        mask = mask + random.normal(size=(3, 1, tokens, tokens)).astype(np.float32)
    tables = random.normal(size=(2, heads * width, 2 * random.choice([0, 5, 60, 200]) + 1)).astype(np.float32)
    relative = RelativePositions(*tables) if seed % 4 < 2 else None
    operations = [Operation(Attention(heads, width**-0.5, "mask", relative), ("q", "k", "v"), "y")]
    widths = {name: tensor.shape[2] for name, tensor in tensors.items()} | {"y": heads * width}

    def run(pooled=(), threads=1, token="first"):
        region = Region(operations, widths, pooled, ["y"], threads, token)
        return region.run(tensors | {"mask": mask}, lengths, tokens)[0]["y"]

    outputs = run()
    for row, length in enumerate(lengths):
        own_mask = np.broadcast_to(mask, (3, 1, tokens, tokens))[row, :, :length, :length]
        expected = attention(*(tensors[name][row, :length] for name in "qkv"), heads, width**-0.5, own_mask, relative)
        np.testing.assert_allclose(outputs[row, :length], expected, atol=2e-5)
    np.testing.assert_array_equal(run({"y"}), outputs[:, 0])
    np.testing.assert_array_equal(run({"y"}, token="last"), outputs[range(3), lengths - 1])


def test_a_query_that_sees_no_key_gives_zero_and_harms_no_other():
    x, mask = np.ones((1, 3, 8), np.float32), np.float32([[0, 0, -np.inf], [0, 0, -np.inf], [-np.inf] * 3])
    region = Region([Operation(Attention(1, 1.0, "mask"), ("x", "x", "x"), "y")], dict.fromkeys("xy", 8), (), ["y"])
    assert region.run({"x": x, "mask": mask}, np.array([3]), 3)[0]["y"][0, :, 0].tolist() == [1, 1, 0]


@pytest.mark.parametrize("before", [999, 30])
@pytest.mark.parametrize(("prefix", "tokens"), [(1, 9), (50, 70), (69, 70), (100, 300)])
def test_a_shared_prefix_is_computed_once_and_changes_no_bit(prefix, tokens, before):
    random = np.random.default_rng(prefix)
    lengths = np.append(random.integers(prefix + 1, tokens + 1, 5), tokens)
    x = random.normal(size=(6, tokens, 128)).astype(np.float32)
    x[:, :prefix] = x[0, :prefix]
    region = block(128, 4, threads=2)[0]
    last = block(128, 4, {"mixed", "sum", "normal", "hidden", "y"}, token="last")[0]
    found = watch_sharing(region, last)

    mask = visible(tokens, before, 0)
    together, noise = region.run({"x": x, "mask": mask}, lengths, tokens)
    pooled = last.run({"x": x, "mask": mask}, lengths, tokens)[0]["y"]
    region.run({"x": x, "mask": visible(tokens, before, 1)}, lengths, tokens)
    assert found == [(prefix, False), (prefix, False), (0, False)]
    for row, length in enumerate(lengths):
        alone, own_noise = region.run({"x": x[row : row + 1], "mask": mask}, lengths[row : row + 1], tokens)
        np.testing.assert_array_equal(together["y"][row], alone["y"][0])
        np.testing.assert_array_equal(pooled[row], alone["y"][0, length - 1])
        assert own_noise[0] == noise[row]


@pytest.mark.parametrize("pooled", [(), ("mixed", "sum", "normal", "hidden", "y")])
def test_a_request_keeps_its_prefix_for_its_later_calls_and_for_no_other(pooled):
    random, mask = np.random.default_rng(0), visible(200, 200, 0)
    x, lengths = random.normal(size=(6, 200, 128)).astype(np.float32), np.array([200, 61, 130, 75, 199, 90])
    x[:5, :60] = x[0, :60]  # the last row only claims the prefix
    region, request = block(128, 4, pooled, threads=2, token="last")[0], Prefix(60)
    expected, expected_noise = region.run({"x": x, "mask": mask}, lengths, 200)
    found = watch_sharing(region)

    for rows, prefix in ([0], request), ([1], request), ([2, 3, 4], request), ([1], Prefix(60)), ([5], request):
        outputs, noise = region.run({"x": x[rows], "mask": mask}, lengths[rows], 200, prefix)
        np.testing.assert_array_equal(outputs["y"], expected["y"][rows])
        np.testing.assert_array_equal(noise, expected_noise[rows])
    assert found == [(60, False), (60, True), (60, True), (60, False), (60, False)]
    del request, prefix
    assert not region._known


@pytest.mark.parametrize(("runs", "size"), [(1, 1), (1, 100), (3, 7), (4, 64), (2, 200)])
@pytest.mark.parametrize("centred", [True, False])
def test_each_run_of_a_row_is_normalised(instruction_set, runs, size, centred):
    random = np.random.default_rng(size)
    x, (gain, bias) = random.normal(3, 2, (5, runs, size)), random.normal(size=(2, size)).astype(np.float32)
    operations = [Operation(LayerNorm(gain, bias, 1e-5, centred), ("x",), "y")]
    region = Region(operations, dict.fromkeys("xy", runs * size), {"x", "y"}, ["y"])
    outputs = region.run({"x": x}, np.ones(5, np.int64), 1)[0]["y"]
    expected = (
        layer_norm(x, gain, bias) if centred else x / np.sqrt(np.mean(x**2, -1, keepdims=True) + 1e-5) * gain + bias
    )
    np.testing.assert_allclose(outputs, expected.reshape(5, -1), atol=1e-5)


def test_sixteen_bits_are_over_fifty_times_as_sharp_as_eight():
    x, weights = np.random.default_rng(6).normal(size=(2, 448, 448)).astype(np.float32)
    eight, sixteen = (product(x, plane, 448) - x @ weights for plane in rotated_planes([weights], (8, 16))[0])
    assert np.linalg.norm(sixteen) < np.linalg.norm(eight) / 50


def test_gelu_is_far_sharper_than_any_plane(instruction_set):
    x = np.concatenate([np.linspace(-8, 8, 2000), [-1e30, -100, 100, 1e30, np.nan]]).astype(np.float32)[np.newaxis]
    region = Region([Operation(Elementwise("gelu"), ("x",), "y")], dict.fromkeys("xy", x.size), {"x", "y"}, ["y"])
    outputs, _ = region.run({"x": x}, np.ones(1, np.int64), 1)
    np.testing.assert_allclose(outputs["y"], gelu(x.astype(float)), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("heads", "head_width"), [(1, 2), (3, 10), (2, 64), (5, 44)])
@pytest.mark.parametrize("pooled", [(), ("turned", "y")])
def test_rotary_embedding_and_a_gate_equal_numpy(instruction_set, heads, head_width, pooled):
    random, width = np.random.default_rng(4), heads * head_width
    x, gate = random.normal(size=(2, 3, 5, width)).astype(np.float32)
    cos, sin = random.normal(size=(2, 3, 5, head_width)).astype(np.float32)
    operations = [Operation(Rotary(), ("x", "cos", "sin"), "turned"), Operation(Multiply(), ("turned", "gate"), "y")]
    widths = dict.fromkeys(["x", "gate", "turned", "y"], width) | {"cos": head_width, "sin": head_width}
    tensors = {"x": x, "gate": gate, "cos": cos, "sin": sin}
    outputs, _ = Region(operations, widths, pooled, ["y"]).run(tensors, np.full(3, 5), 5)

    a, b = np.split(x.reshape(3, 5, heads, head_width), 2, axis=-1)
    swapped = np.concatenate([-b, a], axis=-1).reshape(x.shape)
    expected = (x * np.tile(cos, heads) + swapped * np.tile(sin, heads)) * gate
    np.testing.assert_array_equal(outputs["y"], expected[:, 0] if pooled else expected)


def test_a_row_that_is_not_finite_stays_alone(instruction_set):
    x = np.ones((3, 100), np.float32)
    x[0, 7], x[2, 99] = np.nan, np.inf
    for plane in rotated_planes([np.eye(100, dtype=np.float32)], (4, 7, 8, 16))[0]:
        assert np.isnan(product(x, plane, 100)).all(axis=1).tolist() == [True, False, True]


def test_arrays_of_the_wrong_size_are_refused():
    region, x, mask = block(64, 2)[0], np.zeros((2, 5, 64), np.float32), np.zeros(5, np.float32)
    for tensors, lengths in (
        ({"x": x[:1], "mask": mask}, [5, 5]),
        ({"x": x, "mask": mask}, [5, 6]),
        ({"x": x, "mask": mask}, [0, 5]),
        ({"x": x, "mask": np.zeros((3, 1, 1, 5), np.float32)}, [5, 5]),
    ):
        with pytest.raises(ValueError, match="fit"):
            region.run(tensors, np.array(lengths), 5)


@pytest.mark.parametrize("inputs", [64, 200, 448])
@pytest.mark.parametrize("samples", [0, 20, 3000])
def test_no_lane_of_a_seven_bit_plane_can_overflow(inputs, samples):
    random = np.random.default_rng(inputs)
    weights = (random.standard_t(2, (inputs, 300)) * 10.0 ** random.integers(-20, 15, 300)).astype(np.float32)
    weights[:, 0], weights[:, 1], weights[1:, 2] = 0, 1, 0
    moments = Moments(inputs)  # of inputs that move together, so the feedback is strong
    moments.add((random.normal(size=(samples, 3)) @ random.normal(size=(3, inputs))).astype(np.float32))
    ((plane,),) = rotated_planes([weights], [7], moments if samples else None)

    digits = centred_digits(plane)
    lanes = np.pad(digits, ((0, -len(digits) % 128), (0, 0))).reshape(-1, 32, 2, 2, digits.shape[1])
    norms = np.sqrt(np.square(lanes).sum(axis=(1, 3))).max(axis=(0, 1))
    np.testing.assert_array_equal(largest_lane_norms(digits), norms)
    if inputs > 64:  # a shorter lane is limited by its largest digit
        assert np.median(norms) > MAX_LANE_NORM - 4
    assert norms.max() <= MAX_LANE_NORM
    assert -64 <= digits.min() <= digits.max() <= 63


def test_without_samples_inputs_are_balanced_by_their_weights():
    random = np.random.default_rng(5)
    sizes = np.exp(random.normal(size=256)).astype(np.float32)
    sizes[:3] = 1e-6, 1e6, 0  # features in unlike units, and an unused one
    weights = random.normal(size=(256, 64)).astype(np.float32) * sizes[:, None]
    x = random.normal(size=(200, 256)).astype(np.float32)
    x[:, :2] /= sizes[:2]

    def error(bits):
        plane = rotated_planes([weights], bits)[0][-1]
        return np.linalg.norm(product(x, plane, 64) - x @ weights) / np.linalg.norm(x @ weights)

    assert error([7, 8]) < 0.9 * error([4, 8]) < 0.01


def test_rotation_tames_huge_channels_and_a_fit_lowers_the_error_on_new_rows():
    random = np.random.default_rng(3)
    weights, mixing = random.normal(size=(2, 256, 256)).astype(np.float32)
    x = (random.normal(size=(3000, 256)) / np.arange(1, 257) ** 0.7 @ mixing).astype(np.float32)
    x[:, [3, 100]] += 60
    moments = Moments(256)
    moments.add(x[:2000])

    def errors(moments):
        planes, exact = rotated_planes([weights], (4, 7, 8), moments)[0], x[2000:] @ weights
        return np.array([np.linalg.norm(product(x[2000:], plane, 256) - exact) for plane in planes]) / np.linalg.norm(
            exact
        )

    assert (errors(None) < [0.13, 0.025, 0.015]).all()
    assert (errors(moments) < errors(None) / 3).all()
