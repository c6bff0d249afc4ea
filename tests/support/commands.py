"""The command line with all of its commands, for `CliRunner`."""

from kinself.cli.app import app_for

app = app_for([])
