# The mixture itself, or with divide, over the number of sources.
name: mixture
divide: null
