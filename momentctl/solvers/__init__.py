"""The one transcription of goals and constraints, and the methods that solve it."""
