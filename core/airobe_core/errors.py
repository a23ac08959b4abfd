"""Errors that are meant for people."""


class InputError(Exception):
    """Something the user gave is wrong. The text names the file, the place and the mend."""


class RunError(Exception):
    """The input is fine, but the work could not be done. The text says what to look at."""
