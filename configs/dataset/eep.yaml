# Strings with their bow motion. The keys are the arguments of nmftorch.datasets.Eep.
defaults:
  - schema_eep
