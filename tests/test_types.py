"""What goes in comes out, in the types too."""

import runpy
from pathlib import Path

from mypy import api

PROGRAM = Path(__file__).with_name("typed_program.py")


def test_a_users_program_runs_and_has_the_types_that_it_asserts():
    runpy.run_path(str(PROGRAM))
    # Not our own settings, under which xarray's types would not be read.
    options = [
        "--config-file=",
        "--strict",
        "--follow-imports=silent",
        "--cache-dir=.mypy_cache/user",
    ]
    report, errors, status = api.run([*options, str(PROGRAM)])
    assert status == 0, report + errors
