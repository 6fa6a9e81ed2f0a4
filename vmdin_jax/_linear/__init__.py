"""The shifted solve (shift·I + scale·∇²f(x)) d = b, behind every second-order method."""
