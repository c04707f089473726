"""A fit from the cameras of a Blender scene."""

import numpy as np

from hktex.jobs.folder import Job
from hktex.multiview import fit_views
from hktex.progress import Reporter
from hktex.rendering.material import Inputs
from hktex.rendering.scene import Stage
from hktex.sources.cameras import FROM_OPENGL, Camera, View
from hktex.texture import Texture

# Blender's Principled BSDF dims its diffuse layer by what its gloss reflects; Mitsuba's does not.
# This is the gloss's mean reflectance at a specular level of 1.
GLOSS_REFLECTANCE = 0.1


def fit_job_views(job: Job, report: Reporter) -> Texture:
    views, arrays = [], job.arrays
    for described in job.request["cameras"]:
        image = arrays[described["image"]]
        (focal_x, focal_y, x, y) = described["intrinsics"]
        size = image.shape[1], image.shape[0]
        camera = Camera(
            described["name"],
            np.array(described["to_world"]) @ FROM_OPENGL,
            size,
            (focal_x, focal_y),
            (x, y),
        )
        views.append(View(camera, image, described["srgb"]))
    given = job.request["finish"]
    finish: Inputs = {name: [value] for name, value in given.items()}
    diffuse_share = 1 - GLOSS_REFLECTANCE * given.get("specular", 0.5)
    corners, normals = arrays["positions"], arrays["normals"]
    stage = Stage(corners, normals, arrays.get("light"), "Z", finish, diffuse_share)
    return fit_views(
        job.mesh(), views, stage=stage, progress=report.forward, **job.request["options"]
    )
