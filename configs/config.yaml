defaults:
  - schema
  - dataset: synthetic
  - separator: recipe  # or any method: each has a typed config, made from the registry
  - metrics: images
  - _self_
  - recipe: null
  - override hydra/callbacks: combine

title: nmftorch run
methods: {}              # the line-up, by label; see docs/recipes.md
given: nothing           # what auto is told: nothing, guides, speaker or gender
phase_experiment: false  # add the CMF paper's phase reconstruction to the report
seed: 0
device: cpu
threads: 1               # of each job; fixed, since it changes the rounding
shards: 1                # split the mixtures among jobs: -m shards=4 'shard=range(4)'
shard: 0
store: outputs/store     # finished items and trained models, shared by all runs

hydra:
  job:
    name: nmftorch
    chdir: false
