"""All that is known about traces apart from their values: their headers and their times."""

from .recording import Recording

__all__ = ["Recording"]
