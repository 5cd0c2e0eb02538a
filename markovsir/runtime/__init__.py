"""The machine and the compiler: limits on the process, threads, and how kernels are compiled and cached."""
