"""Kernels, the tracing of users' functions, and the program store. Nothing here is public."""
