"""What a controller is asked for, in a saved file: its model, goals and constraints."""

from typing import Any

import numpy as np

from momentctl.core.errors import InputError
from momentctl.models.model import MomentModel
from momentctl.models.stored import model_tree, read_model
from momentctl.mpc.briefing import Order
from momentctl.problem.avoidance import Avoid, Separation
from momentctl.problem.constraints import Constraint, Limit
from momentctl.problem.gathering import Gather
from momentctl.problem.goals import Goal, Minimize, Reach, Track
from momentctl.problem.references import Reference, TracedFunction
from momentctl.problem.signals import LeaderPositions, Signal
from momentctl.storage.graphs import graph_tree, read_graph
from momentctl.storage.outputs import output_tree, read_output, read_region, region_tree
from momentctl.storage.record import ANY_COUNT, Record, Tree, listed
from momentctl.trajectory.paths import Waypoints
from momentctl.trajectory.result import Plan

_GOALS = {kind.__name__: kind for kind in (Track, Reach, Minimize, Gather)}
_CONSTRAINTS = {kind.__name__: kind for kind in (Avoid, Separation, Limit)}
# Far more than a pilot ever takes.
_MOST_POINTS = 10_000


class OrderWriter:
    """Makes the `tree` of `order`. Functions of time are traced, and checked over `span`.

    Outputs and plans are listed once and named by their index, since it matters which goals share one.
    """

    def __init__(self, order: Order, span: float) -> None:
        self._model = order.model
        self._span = span
        self._signals: list[Signal] = []
        self._plans: list[Plan] = []
        self.tree = {
            "model": model_tree(order.model),
            "goals": listed([self._goal(goal) for goal in order.goals]),
            "constraints": listed([self._constraint(constraint) for constraint in order.constraints]),
            "plan": order.plan and _index(self._plans, order.plan),
            "plans": listed([plan.record() for plan in self._plans]),
            "signals": listed([self._signal(signal) for signal in self._signals]),
            "effort": order.penalties[0],
            "smoothness": order.penalties[1],
            "horizon": order.horizon,
            "record": order.record,
            "leads": order.leads,
            "points": order.points,
        }

    def _signal(self, signal: Signal) -> Tree:
        if isinstance(signal, LeaderPositions):
            return {"role": "leaders"}
        if signal is self._model.kernels:
            return {"role": "moments"}
        return {"role": "output", **output_tree(signal, self._model.swarm.states)}

    def _goal(self, goal: Any) -> Tree:
        common: dict[str, Any] = {"type": _kind("goal", goal, _GOALS), "weight": goal.weight}
        if common["type"] == "Gather":
            return common | {"region": region_tree(goal.region), "share": goal.share}
        common["signal"] = _index(self._signals, goal.output)
        if common["type"] == "Minimize":
            return common | {"final": goal.final}
        if isinstance(goal.reference, Plan):
            return common | {"reference": {"plan": _index(self._plans, goal.reference)}}
        return common | {"reference": self._reference(goal.bind(self._model.swarm))}

    def _constraint(self, constraint: Any) -> Tree:
        common = {"type": _kind("constraint", constraint, _CONSTRAINTS), "soft": float(constraint.soft)}
        if isinstance(constraint, Separation):
            return common | {"distance": constraint.distance}
        if isinstance(constraint, Limit):
            limits = {"lower": constraint.lower, "upper": constraint.upper}
            return common | limits | {"signal": _index(self._signals, constraint.output)}
        path = constraint.path and self._reference(constraint.data_reference())
        options = {name: getattr(constraint, name) for name in ("followers", "leaders", "share", "tails")}
        return common | options | {"region": region_tree(constraint.region), "path": path}

    def _reference(self, reference: Reference) -> Tree:
        function = reference.function
        if function is None:
            return {"times": reference.times, "values": reference.values.T}
        if isinstance(function, Plan):
            return {"plan": _index(self._plans, function)}
        if type(function) is Waypoints:
            return {"times": function.time, "values": function.positions, "smooth": function.smooth}
        return {"function": graph_tree(reference.traced(self._span))}


class OrderReader:
    """Reads the `order` that `OrderWriter` wrote. The constructors check it, as they do a user's."""

    def __init__(self, record: Record) -> None:
        self._model: MomentModel = read_model(record["model"])
        self._plans = [Plan.from_record(each) for each in record.items("plans")]
        self._signals = [self._signal(each) for each in record.items("signals")]
        self.order = Order(
            self._model,
            [self._goal(each) for each in record.items("goals")],
            _chosen(record, "plan", self._plans) if "plan" in record else None,
            [self._constraint(each) for each in record.items("constraints")],
            (record.array("effort", None), record.array("smoothness", None)),
            record.count("horizon", 1, ANY_COUNT),
            record.flag("record"),
            record.flag("leads") if "leads" in record else None,
            record.count("points", 1, _MOST_POINTS) if "points" in record else None,
        )

    def _signal(self, record: Record) -> Signal:
        role = record.choice("role", ["leaders", "moments", "output"])
        if role == "output":
            return read_output(record, self._model.swarm.states)
        return LeaderPositions() if role == "leaders" else self._model.kernels

    def _goal(self, record: Record) -> Goal:
        kind: Any = _GOALS[record.choice("type", list(_GOALS))]
        if kind is Gather:
            region = read_region(record["region"], self._model.swarm.states)
            return Gather(region, record.number("share"), weight=record.number("weight"))
        signal = _chosen(record, "signal", self._signals)
        if kind is Minimize:
            return Minimize(signal, record.number("weight"), record.flag("final"))
        weight = record.array("weight", None) if "weight" in record else None
        return kind(signal, self._reference(record["reference"]), weight)

    def _constraint(self, record: Record) -> Constraint:
        kind = _CONSTRAINTS[record.choice("type", list(_CONSTRAINTS))]
        soft = record.number("soft") or False
        if kind is Separation:
            return Separation(record.number("distance"), soft=soft)
        if kind is Limit:
            signal = _chosen(record, "signal", self._signals)
            return Limit(signal, record.array("lower", None), record.array("upper", None), soft=soft)
        return Avoid(
            read_region(record["region"], self._model.swarm.states),
            self._reference(record["path"]) if "path" in record else None,
            followers=record.flag("followers"),
            leaders=record.flag("leaders"),
            share=record.number("share"),
            tails=record.text("tails"),
            soft=soft,
        )

    def _reference(self, record: Record) -> Any:
        if "plan" in record:
            return _chosen(record, "plan", self._plans)
        if "function" in record:
            graph = read_graph(record["function"], (1,))
            if graph.reads:
                raise record.fault("function", "read nothing but the time")
            return TracedFunction(graph, (graph.size,))
        times = record.floats("times", None)
        if "smooth" in record:
            return Waypoints(times, record.array("values", None), smooth=record.flag("smooth"))
        values = record.floats("values", None, len(times))
        return np.ravel(values) if len(times) == 1 else (times, values)


def _kind(name: str, value: object, kinds: dict[str, Any]) -> str:
    if type(value) not in kinds.values():
        raise InputError(f"a saved {name} must be one of {', '.join(kinds)}, got {value!r}. State it by those.")
    return type(value).__name__


def _index(known: list[Any], value: object) -> int:
    """Return where `value` is in `known`, which gains it if need be."""
    if not any(each is value for each in known):
        known.append(value)
    return [each is value for each in known].index(True)


def _chosen(record: Record, name: str, known: list[Any]) -> Any:
    return known[record.count(name, 0, len(known) - 1)]
