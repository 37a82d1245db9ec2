# Speech with lips, in the lips paper's mixing systems. The keys are the arguments of nmftorch.datasets.Talkers.
defaults:
  - schema_talkers
