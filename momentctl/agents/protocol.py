"""What simulation needs to know of a swarm. `Swarm.simulate` calls it, so it cannot import `Swarm` itself."""

from typing import Protocol

from momentctl.agents.equations import Equations
from momentctl.agents.leaders import Team
from momentctl.core.checks import Array
from momentctl.core.externals import Externals
from momentctl.core.regions import Box, Region


class SwarmLike(Protocol):
    """The attributes of the same names in `Swarm`."""

    domain: Box
    states: Box
    velocity: Box | None
    walls: tuple[Region, ...]
    closed: bool
    team: Team
    externals: Externals
    input_size: int
    diffusion: Array | None

    @property
    def equations(self) -> Equations: ...
