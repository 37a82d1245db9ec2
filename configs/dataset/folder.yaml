# Any folders of stems. The keys are the arguments of nmftorch.datasets.Folder.
defaults:
  - schema_folder
