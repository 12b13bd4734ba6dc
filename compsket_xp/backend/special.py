"""Special functions, which the array API standard lacks."""

from scipy import special

from .arrays import Array, to_device, to_host
from .dispatch import primitive


@primitive
def log_normal_tail(x: Array) -> Array:
    """log P(Z > x) for a standard normal Z and x >= 0. It is finite where P underflows."""
    return to_device(special.log_ndtr(-to_host(x)), x)
