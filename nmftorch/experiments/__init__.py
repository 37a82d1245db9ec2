"""Hydra experiments: line-ups of methods on data sets, with kept results and reports."""
