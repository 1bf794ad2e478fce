"""What every layer runs on: compiled kernels, threads and memory, progress, and files written whole."""
