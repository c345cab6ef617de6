"""An MLP's quantized forms, made by onnxruntime's own tools."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import onnx
from onnxruntime.quantization import QuantType, quantize_dynamic
from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer
from onnxruntime.quantization.onnx_model import ONNXModel


def _with_matmuls(source: Path) -> tuple[onnx.ModelProto, list[str]]:
    """The model in the form that the quantizers know, and its last product, which is small and best left in float."""
    wrapper = ONNXModel(onnx.load(source))
    wrapper.replace_gemm_with_matmul()
    return wrapper.model, [node.name for node in wrapper.model.graph.node if node.op_type == "MatMul"][-1:]


def _int8(source: Path, target: Path, *, reduce_range: bool) -> None:
    model, last = _with_matmuls(source)
    quantize_dynamic(
        model, target, per_channel=True, reduce_range=reduce_range, weight_type=QuantType.QInt8, nodes_to_exclude=last
    )


def _four_bits(source: Path, target: Path, *, block: int) -> None:
    model, last = _with_matmuls(source)
    quantizer = MatMulNBitsQuantizer(
        model, block_size=block, is_symmetric=True, accuracy_level=4, nodes_to_exclude=last
    )
    quantizer.process()
    onnx.save(quantizer.model.model, target)


# Without VNNI, sums of full 8-bit products can saturate; onnxruntime's remedy is 7-bit weights.
FORMS: dict[str, Callable[[Path, Path], None]] = {
    "int8": partial(_int8, reduce_range=False),
    "int8, reduced range": partial(_int8, reduce_range=True),
    "4 bits, block 32": partial(_four_bits, block=32),
    "4 bits, block 128": partial(_four_bits, block=128),
}
