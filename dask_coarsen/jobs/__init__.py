"""Jobs that are safe to kill, rerun and start twice."""
