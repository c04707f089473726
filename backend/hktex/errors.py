"""The one exception that bad input raises."""


class HKTexError(Exception):
    """Bad input or an unusable machine. The message names the cause and the next step."""
