"""Published laws and reference problems, ready to use."""

from momentctl.cases.published import crowd, crowd_corners, crowd_path, kuramoto, line, opinions, shepherding

__all__ = ["crowd", "crowd_corners", "crowd_path", "kuramoto", "line", "opinions", "shepherding"]
