# Synthetic voices with guides and training clips. The keys are the arguments of nmftorch.datasets.Synthetic.
defaults:
  - schema_synthetic
