"""The state graph and the matrix kernels."""
