"""Steer a crowd along a figure of eight with four leaders, by MPC on 15 of its moments.

Run as `python examples/steer_crowd.py [recording]`. With a file of tracks, the crowd starts where the recorded
people first stand, scaled into the room. The figure goes to steer_crowd.png.
"""

import argparse

import numpy as np

import momentctl as mc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("recording", nargs="?", help="a table of tracks")
parser.add_argument("--gif", help="also write an animation to this file")
parser.add_argument("--quick", action="store_true", help="200 agents instead of 1,000")
arguments = parser.parse_args()

if arguments.recording:
    tracks = mc.read_tracks(arguments.recording).select(axes="xy")
    people = tracks.at(tracks.time[0])
    low = people.min(axis=0)
    high = people.max(axis=0)
    crowd = 3 * (people - (low + high) / 2) / ((high - low).max() or 1)
else:
    crowd = np.random.default_rng(0).uniform(-1.5, 1.5, (200 if arguments.quick else 1000, 2))

swarm = mc.cases.crowd()
room = swarm.domain
model = mc.reduce(swarm, mc.Legendre(room, 4), mc.Projection(leader_kernels=mc.Legendre(room, 7)))
eight = mc.Track(mc.Centroid(), lambda t: [0.7 * np.sin(0.6 * t), 0.5 * np.sin(1.2 * t)])
mpc = mc.MPC(model, [eight], horizon=20, dt=0.1)
run = mc.closed_loop(swarm, mpc, agents=crowd, leaders=mc.cases.crowd_corners(), duration=10)

print(f"{len(crowd)} agents, centroid RMS error after t = 2: {run.rms(after=2):.4f}")
print(f"Step time: median {1e3 * np.median(run.step_times):.2f} ms, worst {1e3 * run.step_times.max():.1f} ms")
run.plot()[0].figure.savefig("steer_crowd.png", dpi=110)
print("Saved steer_crowd.png")
if arguments.gif:
    run.animate(arguments.gif)
