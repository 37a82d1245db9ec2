# SiSEC's development mixtures. The keys are the arguments of nmftorch.datasets.Sisec.
defaults:
  - schema_sisec
