"""Kernels and other outputs in a saved file."""

from momentctl.core.errors import InputError
from momentctl.core.regions import Box
from momentctl.kernels import Centroid, Covariance, Gaussians, Kernels, Mean, Output, Share
from momentctl.kernels.base import MAX_KERNELS
from momentctl.kernels.products import Chebyshev, Fourier, Legendre, Monomials, ProductKernels
from momentctl.storage.graphs import graph_tree, read_graph
from momentctl.storage.record import Record, Since, Tree
from momentctl.storage.regions import read_box, read_region, region_tree

__all__ = ["kernels_tree", "output_tree", "read_kernels", "read_output", "read_region", "region_tree"]

_PRODUCTS = {kind.__name__: kind for kind in (Monomials, Chebyshev, Legendre, Fourier)}
_KERNELS = ["Kernels", "Gaussians", *_PRODUCTS]
_PLAIN = {"Centroid": Centroid, "Covariance": Covariance}


def kernels_tree(kernels: Kernels) -> Tree:
    """Return the entries of `kernels`: the arguments of a family, or else the traced function."""
    common = {"type": type(kernels).__name__, "domain": region_tree(kernels.domain)}
    if isinstance(kernels, ProductKernels) and type(kernels) in _PRODUCTS.values():
        return common | {"degree": kernels.degree, "normalize": getattr(kernels, "normalize", None)}
    if type(kernels) is Gaussians:
        # In format 1, Gaussians did not wrap round a periodic axis.
        version = 2 if kernels.domain.periodic.any() else 1
        return common | {"centers": Since(version, kernels.centers), "width": kernels.width}
    return common | {"type": "Kernels", "function": graph_tree(kernels.graph)}


def read_kernels(record: Record, domain: Box | None = None) -> Kernels:
    """Return the kernels that `kernels_tree` wrote. They must be on `domain`, if one is given."""
    kind = record.choice("type", _KERNELS)
    box = read_box(record["domain"])
    if domain is not None and box != domain:
        raise record.fault("domain", f"be the swarm's domain, with any velocity and traits, {domain}, got {box}")
    if kind == "Kernels":
        return Kernels(box, read_graph(record["function"], (box.dimension,)))
    if kind == "Gaussians":
        return Gaussians(box, record.floats("centers", None, box.dimension), record.number("width"))
    degree = record.count("degree", 0, MAX_KERNELS)
    if kind == "Monomials":
        return Monomials(box, degree, record.flag("normalize"))
    return _PRODUCTS[kind](box, degree)


def output_tree(output: Output, domain: Box) -> Tree:
    """Return the entries of `output`, as it is measured on `domain`, the box of the agents' whole states."""
    if isinstance(output, Kernels):
        return kernels_tree(output)
    if type(output) in _PLAIN.values():
        return {"type": type(output).__name__}
    if type(output) is Share:
        return {"type": "Share", "region": region_tree(output.region), "smoothing": output.smoothing}
    if type(output).combine is not Output.combine:
        raise InputError(f"a saved output must be one of momentctl's or a mean, got {output!r}. Use Mean(function).")
    return {"type": "Mean", "function": graph_tree(output.features(domain))}


def read_output(record: Record, domain: Box) -> Output:
    """Return the output that `output_tree` wrote."""
    kind = record.choice("type", [*_KERNELS, *_PLAIN, "Share", "Mean"])
    if kind == "Share":
        return Share(read_region(record["region"], domain), record.number("smoothing"))
    if kind == "Mean":
        return Mean(read_graph(record["function"], (domain.dimension,)))
    if kind in _PLAIN:
        return _PLAIN[kind]()
    return read_kernels(record)
