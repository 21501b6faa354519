"""What each thing looks like, so that stills and animations agree. Colours follow the user's matplotlib cycle."""

from typing import Any

Style = dict[str, Any]

AGENTS = "C0"
CENTROID = "C1"
AHEAD = "C2"
LEADERS = "C3"
ESTIMATE = "C4"
MODEL = "0.1"
SPECIES = (AGENTS, "C8", "C6", "C5", "C9", "C7")
"""The colours of groups of agents. None but the first means anything else in a scene."""

REFERENCE: Style = {"color": "k", "ls": "--", "lw": 0.8}
LIMIT: Style = {"color": "0.45", "ls": (0, (1, 1.5)), "lw": 1.3}
COURSE: Style = {"color": CENTROID, "lw": 1.5}
OVER_PATHS = 2.1
"""The layer of the centroid's course and its reference: just above matplotlib's for lines."""
LEADER: Style = {"color": LEADERS, "marker": "*", "ms": 12, "ls": ""}
NODE: Style = {"color": MODEL, "marker": "o", "ms": 4, "mfc": "none", "mew": 0.8, "ls": ""}
GAUSSIAN: Style = {"color": MODEL, "lw": 0.7}
FILTER: Style = {"color": ESTIMATE, "lw": 1.4}

# The fill of each kind of region, its edge, and its layer. Walls lie over what they cut, and all lie under lines.
REGIONS = {
    "pen": ("#e6efd8", "#a3b87a", 0.6),
    "exit": ("#d5ecec", "#5fa8a8", 0.65),
    "obstacle": ("0.75", "0.55", 0.7),
    "wall": ("0.3", "0.3", 0.8),
}
LEGEND: Style = {"frameon": False, "fontsize": "small", "columnspacing": 1.2, "handletextpad": 0.4, "handlelength": 1.6}
PREDICTION: Style = {"color": MODEL, "ls": ":", "lw": 2}
