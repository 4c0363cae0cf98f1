"""`python -m probfe` is the `probfe` command."""

from probfe.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
