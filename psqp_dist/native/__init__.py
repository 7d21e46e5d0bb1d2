"""Kernels for the CPU, in C++. Each has a twin in torch operations, which serves without it."""
