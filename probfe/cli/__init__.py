"""Study files and the `probfe` command."""
