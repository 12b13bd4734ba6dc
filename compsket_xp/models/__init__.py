"""Rows from the layers of torch models. torch is imported only once a model is given."""
