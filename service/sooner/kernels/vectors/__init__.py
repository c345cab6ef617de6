"""The vector layer, which alone names llvmlite. docs/architecture.md says how a kernel is written on it."""
