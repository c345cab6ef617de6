"""The load generator, the peer servers and the benchmarks of Sooner."""

import os

# onnxruntime reports usage to its maker unless it finds this on import. Peer servers inherit it.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
