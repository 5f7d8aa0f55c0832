from pathlib import Path

import click

from dask_coarsen.cli.commands import command

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "command-line.md").read_text("utf-8")


def test_the_manual_names_every_flag():
    options = [
        one for verb in command.commands.values() for one in verb.params if isinstance(one, click.Option)
    ]
    assert {flag for one in options for flag in one.opts if f"`{flag}" not in PAGE} == set()
