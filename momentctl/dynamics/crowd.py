"""Hand a swarm's equations to `crowd.c`."""

from momentctl.dynamics.equations import Equations
from momentctl.native import Struct
from momentctl.native.laws import law


def crowd_struct(equations: Equations, capacity: int, timed: bool, hot: bool) -> Struct:
    """Return the `Crowd` for at most `capacity` points. Its laws are worth compiling if they are `hot`."""
    width, crowd_size, leader_size, common, context_size = equations.rate.sizes
    input_size = equations.leader_rate.sizes[1]
    return Struct(
        "Crowd",
        width=width,
        dimension=equations.walls.domain.dimension,
        capacity=capacity,
        crowd_size=crowd_size,
        sensed_size=equations.sensed_size,
        sources=equations.noise.size // width,
        leader_size=leader_size,
        own_inputs=input_size - common,
        input_size=input_size,
        context_size=context_size,
        timed=timed,
        terrain=equations.exits.terrain(),
        rate=law(equations.present_rate, hot),
        pair_term=equations.pair_term and law(equations.pair_term, hot),
        **{name: law(getattr(equations, name), hot) for name in ("sensing", "leader_rate", "noise")},
    )
