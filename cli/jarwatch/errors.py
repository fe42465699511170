"""The errors that end a subcommand with one message and no traceback."""


class CommandError(Exception):
    """The work could not be done."""

    exit_status = 1


class BadInputError(CommandError):
    """The usage or an input file is wrong."""

    exit_status = 2
