# Pairs from a folder for each speaker. The keys are the arguments of nmftorch.datasets.Speakers.
defaults:
  - schema_speakers
