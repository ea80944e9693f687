"""ArviZ 0.23 writes a file at its first import of the day, and two workers at once collide."""

from pystanpf import arviz_compat

arviz_compat.load()
