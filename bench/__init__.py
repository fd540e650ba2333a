"""Benchmarks of Varve. Start them with bench/run."""
