import subprocess
import sys
from pathlib import Path

from importlinter.cli import lint_imports

import nmftorch


def test_imports_point_down(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])
    assert lint_imports(no_cache=True) == 0


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(nmftorch, name).__doc__ for name in nmftorch.__all__)


def test_help_does_not_import_torch():
    for command in [], ["separate"], ["train"]:
        run = [sys.executable, "-X", "importtime", "-m", "nmftorch", *command, "--help"]
        done = subprocess.run(run, capture_output=True, text=True, check=True)
        imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert "usage: nmftorch" in done.stdout
        assert not {"torch", "numpy"} & imported
