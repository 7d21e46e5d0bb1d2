"""The PINNacle benchmark, by `psqp_dist.deepxde.solve` and by DeepXDE itself."""
