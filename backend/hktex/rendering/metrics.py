"""Image metrics, from the libraries that maintain them."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from hktex.errors import HKTexError
from hktex.utils.arrays import Array
from hktex.utils.colour import psnr

# Five scales of an 11-pixel window need this much.
LEAST_SIZE = 176


def missing_packages() -> list[str]:
    names = "skimage", "flip_evaluator", "pytorch_msssim", "torch"
    return [name for name in names if find_spec(name) is None]


def check_available(size: int) -> None:
    if missing := missing_packages():
        raise HKTexError(
            f"Comparing needs {', '.join(missing)}. Install hktex with its [compare] extra."
        )
    if size < LEAST_SIZE:
        raise HKTexError(f"MS-SSIM needs pictures of at least {LEAST_SIZE} pixels. Raise --size.")


def load_lpips(weights: Path) -> Any:
    """Load LPIPS on AlexNet, whose ImageNet weights the user supplies. Nothing is downloaded."""
    if not weights.is_file():
        raise HKTexError(f'The LPIPS weights "{weights}" do not exist.')
    try:
        import lpips
        import torch
    except (ImportError, RuntimeError) as error:
        raise HKTexError(f"LPIPS needs the lpips package and torchvision ({error}).") from error
    network = lpips.LPIPS(net="alex", pnet_rand=True, verbose=False)
    try:
        given = torch.load(weights, map_location="cpu", weights_only=True)
        network.net.load_state_dict(
            {key: given["features." + key.partition(".")[2]] for key in network.net.state_dict()}
        )
    except Exception as error:
        raise HKTexError(f'"{weights}" does not hold torchvision\'s AlexNet weights.') from error
    return network


def image_metrics(wanted: Array, got: Array, lpips: Any = None) -> tuple[dict[str, float], Array]:
    """Return figures for two (H, W, 3) sRGB pictures in 0..1, and FLIP's error map."""
    import flip_evaluator
    import torch
    from pytorch_msssim import ms_ssim
    from skimage.metrics import mean_squared_error, structural_similarity

    wanted, got = (np.ascontiguousarray(picture, np.float32) for picture in (wanted, got))
    tensors = [torch.from_numpy(picture).permute(2, 0, 1)[None] for picture in (wanted, got)]
    error_map, flip, _ = flip_evaluator.evaluate(wanted, got, "LDR")
    error = float(mean_squared_error(wanted, got))
    ssim = structural_similarity(
        wanted,
        got,
        data_range=1,
        channel_axis=2,
        gaussian_weights=True,
        use_sample_covariance=False,
    )
    figures = {
        "mse": error,
        "psnr": psnr(error),
        "ssim": ssim,
        "ms_ssim": ms_ssim(*tensors, data_range=1),
        "flip": flip,
    }
    if lpips is not None:
        with torch.no_grad():
            figures["lpips"] = lpips(*tensors, normalize=True)
    return {name: float(value) for name, value in figures.items()}, error_map
