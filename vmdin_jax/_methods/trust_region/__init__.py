"""The method of `minimize`: the paper's step inside a trust region.

A model proposes a step (`dense_model`, `krylov_model`, `switching_model`), the trust-region rule
judges it (`acceptance`), and one rule decides whether to go on (`stopping`).
"""
