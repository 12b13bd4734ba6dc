"""Blocks of rows wherever they are stored: in memory, on disk, in Dask or in other processes."""
