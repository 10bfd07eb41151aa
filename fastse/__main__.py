from fastse.cli import run

raise SystemExit(run())
