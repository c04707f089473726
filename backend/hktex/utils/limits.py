"""Input sizes past which a job is refused before anything large is allocated."""

from hktex.errors import HKTexError

MAX_TRIANGLES = 10_000_000
MAX_IMAGE_SIDE = 16_384
MAX_KERNELS = 2_000_000
MAX_CHANNELS = 64
MAX_CONCAVE_CORNERS = 10_000


def check_limit(count: int, limit: int, what: str) -> None:
    """Refuse `count` of `what` when it is past `limit`."""
    if count > limit:
        raise HKTexError(f"{count:,} {what} is more than the limit of {limit:,}.")
