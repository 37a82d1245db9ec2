"""`nmftorch run`."""

from argparse import Namespace

from nmftorch.experiments.app import main


def run(arguments: Namespace) -> None:
    """Everything after `run` is Hydra's."""
    main(arguments.overrides)
