# Simulated rooms. The keys are the arguments of nmftorch.datasets.Rooms.
defaults:
  - schema_rooms
