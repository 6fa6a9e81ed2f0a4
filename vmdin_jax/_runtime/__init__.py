"""What every layer needs of JAX and the machine: tracing, compiling, lanes, checks, files."""
