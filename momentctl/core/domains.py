"""The released import path of boxes and balls, which `momentctl.core.regions` defines."""

from momentctl.core.regions import Ball, Box, Region, as_domain

__all__ = ["Ball", "Box", "Region", "as_domain"]
