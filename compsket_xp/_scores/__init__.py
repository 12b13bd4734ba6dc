"""The robust score S = sum_i w_i x_i r_i, apart from its calibration.

``contrasts`` gives the weights w. Each file of ``units`` says what is independent, and so gives
the variance of S and the terms of its tail.
"""
