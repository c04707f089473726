"""A fit from the cameras of a Blender scene."""

from pathlib import Path

import numpy as np

from hktex.api.views import fit_views
from hktex.jobs.folder import Job
from hktex.progress import Reporter
from hktex.rendering.material import Inputs
from hktex.rendering.scene import Stage
from hktex.sources.cameras import FROM_OPENGL, Camera, View
from hktex.sources.readers.stored_views import StoredView
from hktex.texture import Texture
from hktex.utils.protocol import CameraFields

# Blender's Principled BSDF dims its diffuse layer by what its gloss reflects; Mitsuba's does not.
# This is the gloss's mean reflectance at a specular level of 1.
GLOSS_REFLECTANCE = 0.1


def _view(described: CameraFields, job: Job) -> View:
    image = job.arrays[described["image"]] if "image" in described else None
    width, height = described["size"] if image is None else image.shape[1::-1]
    focal_x, focal_y, x, y = described["intrinsics"]
    to_world = np.array(described["to_world"]) @ FROM_OPENGL
    camera = Camera(described["name"], to_world, (width, height), (focal_x, focal_y), (x, y))
    if image is None:
        return StoredView(camera, srgb=described["srgb"], path=Path(described["path"]))
    return View(camera, image, described["srgb"])


def fit_job_views(job: Job, report: Reporter) -> Texture:
    views = [_view(described, job) for described in job.request["cameras"]]
    arrays = job.arrays
    given = job.request["finish"]
    finish: Inputs = {name: [value] for name, value in given.items()}
    diffuse_share = 1 - GLOSS_REFLECTANCE * given.get("specular", 0.5)
    corners, normals = arrays["positions"], arrays["normals"]
    stage = Stage(corners, normals, arrays.get("light"), "Z", finish, diffuse_share)
    return fit_views(
        job.mesh(), views, stage=stage, progress=report.forward, **job.request["options"]
    )
