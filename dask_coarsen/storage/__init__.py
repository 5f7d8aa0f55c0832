"""Keeping things safely on disks and in object stores: places, locks, outputs and stored summaries."""
