"""Arrays to figures. matplotlib is loaded when the first figure is drawn.

A result describes itself as a `scene.Scene`. `still` draws that in one picture, `overview` adds the goals and the
inputs against time, and `movie` and `animation` turn it into a GIF.
"""
