"""The release, which the build and saved results read."""

__version__ = "0.1.0"
