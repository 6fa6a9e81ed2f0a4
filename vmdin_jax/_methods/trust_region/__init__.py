"""The method of `minimize`: the paper's step inside a trust region."""
