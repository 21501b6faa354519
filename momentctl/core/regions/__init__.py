"""Regions of space: where agents live, and sets to count in, keep out of or slide along."""

from momentctl.core.regions.ball import Ball
from momentctl.core.regions.base import Region, RegionRecord, as_region
from momentctl.core.regions.box import Box, as_domain
from momentctl.core.regions.polygon import Polygon

__all__ = ["Ball", "Box", "Polygon", "Region", "as_domain", "as_region", "region_from_record"]


def region_from_record(record: RegionRecord) -> Region:
    """Return the region whose `record()` was saved. The names of the entries tell its kind."""
    if "vertices" in record:
        return Polygon.from_record(record)
    if "radius" in record:
        return Ball.from_record(record)
    return Box.from_record(record)
