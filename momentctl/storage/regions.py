"""Regions in a saved file. Each kind writes its own record, and this adds the file's checks."""

from momentctl.core.regions import Box, Region, region_from_record
from momentctl.kernels.base import MAX_DIMENSION
from momentctl.storage.record import Record, Since, Tree

_FORMAT_1 = ("lower", "upper", "periodic", "center", "radius")


def region_tree(region: Region) -> Tree:
    """Return the entries of `region`."""
    return {name: value if name in _FORMAT_1 else Since(2, value) for name, value in region.record().items()}


def read_region(record: Record, domain: Box) -> Region:
    """Return the region of `domain` that `region_tree` wrote."""
    region = region_from_record(record)
    if region.dimension > domain.dimension:
        raise record.fault("", f"be a region with at most the domain's {domain.dimension} axes")
    return region


def read_box(record: Record) -> Box:
    """Return the box that `region_tree` wrote."""
    box = Box.from_record(record)
    if box.dimension > MAX_DIMENSION:
        raise record.fault("lower", f"have at most {MAX_DIMENSION} axes, got {box.dimension}")
    return box
