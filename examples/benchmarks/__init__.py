"""The benchmarks behind docs/benchmarks. In examples/, `python -m benchmarks` lists them.

`cases` holds the problems, `rivals` what the library is compared with, and `harness` the options,
timing and tables. Each other module holds benchmarks, which `__main__` names.
"""
