"""The benchmark. docs/performance.md gives its method; `tests/benchmark/run --help` its use.

A measure is a function that takes a `plan.Plan` and yields `results.Row`s. To add one, name it in
`MEASURES` in `__main__.py`, and describe it in docs/performance.md.
"""
