"""The one exception that users see."""


class CompslamError(Exception):
    """A mistake in the input or the settings. Its message is one line: the cause, then the cure."""
