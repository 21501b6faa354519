"""The kernels that the analysis takes where the user has named none."""

from collections.abc import Iterable, Iterator

from momentctl.core.errors import InputError
from momentctl.core.regions import Box
from momentctl.kernels import Fourier, Legendre
from momentctl.kernels.products import ProductKernels

# Node searches past these degrees take longer and gain nothing: on 1, 2, 3, and 4 or more axes.
_MOST_MATCHED_DEGREE = (16, 14, 7, 5)


def standard_kernels(box: Box, degree: int) -> ProductKernels:
    """Return Legendre polynomials, or Fourier kernels if an axis of `box` is periodic."""
    return (Fourier if box.periodic.any() else Legendre)(box, degree)


def rising_kernels(box: Box, degrees: Iterable[int], size: int) -> Iterator[ProductKernels]:
    """Yield the standard kernels of the increasing `degrees`, as long as they number at most `size`."""
    for degree in degrees:
        try:
            kernels = standard_kernels(box, degree)
        except InputError:  # More than any kernels may number.
            return
        if kernels.size > size:
            return
        yield kernels


def kernels_within(box: Box, size: int) -> ProductKernels:
    """Return the standard kernels of the highest useful degree that number at most `size`, or else degree 1."""
    most = _MOST_MATCHED_DEGREE[min(box.dimension, len(_MOST_MATCHED_DEGREE)) - 1]
    return [standard_kernels(box, 1), *rising_kernels(box, range(2, most + 1), size)][-1]
