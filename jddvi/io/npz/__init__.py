"""The .npz format of `save` and `load`."""
