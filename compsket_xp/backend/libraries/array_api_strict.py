"""array-api-strict, whose mock devices stand in for a GPU in the tests."""

import array_api_strict
import numpy as np

from ..arrays import Array, DType, Host


def to_host(x: Array) -> Host:
    return np.from_dlpack(x.to_device(array_api_strict.Device("CPU_DEVICE")))


def index_dtype(x: Array) -> DType:
    return np.int32  # some of its devices have no 64-bit types
