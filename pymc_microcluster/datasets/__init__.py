"""Seeded simulators with known answers."""

__all__ = []
