"""What is wanted: goals, references and constraints. Nothing here knows a model."""
