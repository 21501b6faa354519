"""Kernels, other outputs and regions in a saved file."""

from momentctl.core.domains import Ball, Box, Region
from momentctl.core.errors import InputError
from momentctl.kernels import Centroid, Covariance, Gaussians, Kernels, Mean, Output, Share
from momentctl.kernels.base import MAX_KERNELS
from momentctl.kernels.products import Chebyshev, Fourier, Legendre, Monomials, ProductKernels
from momentctl.storage.container import Record, Tree
from momentctl.storage.swarms import box_tree, graph_tree, read_box, read_graph

_PRODUCTS = {kind.__name__: kind for kind in (Monomials, Chebyshev, Legendre, Fourier)}
_KERNELS = ["Kernels", "Gaussians", *_PRODUCTS]
_PLAIN = {"Centroid": Centroid, "Covariance": Covariance}


def kernels_tree(kernels: Kernels) -> Tree:
    """Return the entries of `kernels`: the arguments of a family, or else the traced function."""
    common = {"type": type(kernels).__name__, "domain": box_tree(kernels.domain)}
    if isinstance(kernels, ProductKernels) and type(kernels) in _PRODUCTS.values():
        return common | {"degree": kernels.degree, "normalize": getattr(kernels, "normalize", None)}
    if type(kernels) is Gaussians:
        return common | {"centers": kernels.centers, "width": kernels.width}
    return common | {"type": "Kernels", "function": graph_tree(kernels.graph)}


def read_kernels(record: Record, domain: Box | None = None) -> Kernels:
    """Return the kernels that `kernels_tree` wrote. They must be on `domain`, if one is given."""
    kind, box = record.choice("type", _KERNELS), read_box(record["domain"])
    if domain is not None and box != domain:
        raise record.fault("domain", f"be the swarm's domain {domain}, got {box}")
    if kind == "Kernels":
        return Kernels(box, read_graph(record["function"], (box.dimension,)))
    if kind == "Gaussians":
        return Gaussians(box, record.floats("centers", None, box.dimension), record.number("width"))
    degree = record.count("degree", 0, MAX_KERNELS)
    return Monomials(box, degree, record.flag("normalize")) if kind == "Monomials" else _PRODUCTS[kind](box, degree)


def output_tree(output: Output, domain: Box) -> Tree:
    """Return the entries of `output`, as it is measured on `domain`."""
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
    return _PLAIN[kind]() if kind in _PLAIN else read_kernels(record)


def region_tree(region: Region) -> Tree:
    """Return the entries of a box or a ball."""
    return box_tree(region) if isinstance(region, Box) else {"center": region.center, "radius": region.radius}


def read_region(record: Record, domain: Box) -> Region:
    """Return the region of `domain` that `region_tree` wrote."""
    ball = "radius" in record
    region = Ball(record.floats("center", None), record.number("radius")) if ball else read_box(record)
    if region.dimension > domain.dimension:
        raise record.fault("center" if ball else "lower", f"have at most the domain's {domain.dimension} axes")
    return region
