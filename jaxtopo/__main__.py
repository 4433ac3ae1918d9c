"""`python -m jaxtopo` is the command `jaxtopo`."""

from jaxtopo.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
