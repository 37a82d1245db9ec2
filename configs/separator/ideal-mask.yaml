# The ratio mask of the true sources' powers.
name: ideal-mask
window: null
