"""``python -m pystanpf``."""

from pystanpf.cli import main

raise SystemExit(main())
