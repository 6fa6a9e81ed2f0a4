"""The method of `minimize`: the paper's step inside a trust region.

A model solves the `subproblem` (`dense_model`, `krylov_model`, `switching_model`), the gain ratio
accepts or rejects its step (`acceptance`), and one rule decides whether to go on (`stopping`).
"""
