"""Herd a simulated flock so that it takes the course and the spread of a recorded one.

Run as `python examples/flock.py [recording.csv] [--quick]`. If the table has a column `role`, its sheep are
the flock. Without a file, a small recording is made up. The figure goes to flock.png.
"""

import sys

import numpy as np

import momentctl as mc

quick = "--quick" in sys.argv
files = [name for name in sys.argv[1:] if name != "--quick"]
rng = np.random.default_rng(0)

if files:
    tracks = mc.read_tracks(files[0]).select(axes="xy")
    tracks = tracks.select(role="sheep") if "role" in tracks.extra else tracks
    kept = slice(100 if quick else None)
    tracks = mc.Tracks(tracks.time[kept] - tracks.time[0], tracks.ids, tracks.positions[..., kept], {})
else:
    t = np.linspace(0, 40, 81)
    course = np.array([60 + 0.8 * t, 20 + 4 * np.sin(t / 6)])
    stretch = np.array([1 + 0.3 * np.sin(t / 4), 1 - 0.2 * np.sin(t / 4)])
    tracks = mc.Tracks(t, np.arange(20), course + stretch * rng.normal(size=(20, 2, 1)), {})

# The laws take their length and their pace from the recording.
centroid = tracks.measure(mc.Centroid())
covariance = tracks.measure(mc.Covariance())
size = np.sqrt(np.median(np.trace(covariance)) / 2)
speed = np.mean(np.linalg.norm(np.diff(centroid), axis=0) / np.diff(tracks.time))


def huddle(x, y):
    """Sheep draw together, but keep a little room."""
    return 0.5 * speed * (y - x) / size * (1 - 5 / (1 + np.sum((x - y) ** 2) / size**2))


def flee(x, y):
    """They run from a dog, the faster the nearer it is."""
    r = np.sqrt(np.sum((x - y) ** 2) + size**2)
    return 6 * speed * np.exp(-r / (4 * size)) * (x - y) / r


points = tracks.points()
field = mc.Box(points.min(axis=0) - 10 * size, points.max(axis=0) + 10 * size)
swarm = mc.Swarm(field, interaction=huddle, leader_law=flee, leaders=mc.SingleIntegrator(6, max_input=5 * speed))
model = mc.reduce(swarm, mc.Legendre(field, 3), mc.Quadrature())

# A light third goal keeps the dogs around the flock, so that one is in place when it has to turn back.
angles = np.arange(6) * np.pi / 3
posts = centroid + 6 * size * np.column_stack([np.cos(angles), np.sin(angles)])[:, :, None]
goals = [
    mc.Track(mc.Centroid(), tracks, 1 / size**2),
    mc.Track(mc.Covariance(), tracks, 1 / size**4),
    mc.Track(mc.LeaderPositions(), (tracks.time, posts), 1e-3 / size**2),
]
dt = 0.4 * size / speed
mpc = mc.MPC(model, goals, horizon=10, dt=dt, effort=2e-3 / speed**2, smoothness=1e-2 / speed**2)

agents = rng.multivariate_normal(centroid[:, 0], covariance[..., 0], 40 if quick else 200)
run = mc.closed_loop(swarm, mpc, agents=agents, leaders=posts[..., 0], duration=20 * dt if quick else tracks.time[-1])

course_error = run.rms(0, after=5 * dt)
spread_error = run.rms(1, after=5 * dt, relative=True)
print(f"{tracks}, followed for {run.time[-1]:.0f} s in {field}")
print(f"RMS error of the centroid: {course_error:.3f} m, for a flock with a standard deviation of {size:.2f} m")
print(f"RMS error of the covariance: {spread_error:.1%}")
run.plot()[0].figure.savefig("flock.png", dpi=110)
assert files or (course_error < 0.1 * size and spread_error < 0.2)
