"""The robust score S = sum_i w_i x_i r_i, its variance and its tail.

The design's contrast gives the weights w. Rows, clusters and series each have a file.
"""
