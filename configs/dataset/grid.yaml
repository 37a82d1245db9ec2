# Pairs of GRID speakers. The keys are the arguments of nmftorch.datasets.Grid.
defaults:
  - schema_grid
