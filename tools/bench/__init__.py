"""Benchmark suites. Each measures us beside a peer in one run, and yields figures."""
