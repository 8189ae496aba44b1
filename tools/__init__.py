"""The command line, the Python API, the demo, evaluation and benchmarks."""
