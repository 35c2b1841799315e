"""Speed, memory and coverage. Run each with `python -m benchmarks.NAME`."""
