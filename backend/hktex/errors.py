"""The one exception that bad input raises."""


class HKTexError(Exception):
    """The input is bad, or the machine unusable. The message names the cause and the next step."""
