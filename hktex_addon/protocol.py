"""What the add-on and the backend tell each other. Each half has this file; a test compares them."""

from typing import Any, Literal, NotRequired, TypedDict

JOB_VERSION = 3

Kind = Literal[
    "fit_scene",
    "fit_views",
    "transfer",
    "refit",
    "retouch",
    "preview",
    "embed",
    "bake",
    "layout",
    "decompress",
    "asset",
    "plan_light",
    "export",
    "page",
]
# A cell's count of footprints shares a float with a number that is multiplied by this.
COUNT_LIMIT = 128
SAME = "It looks the same"  # starts a verdict that has found no fault


class LayerFields(TypedDict):
    """These describe one input of a material. `image`, `uvs` and `tint` name arrays of the job."""

    factor: list[float]
    image: NotRequired[str]
    columns: NotRequired[list[int]]
    uvs: NotRequired[str]
    tint: NotRequired[str]
    srgb: NotRequired[bool]
    wrap: NotRequired[str]
    nearest: NotRequired[bool]
    offset: NotRequired[float]
    space: NotRequired[Literal["tangent", "object"]]  # makes it a normal map
    tangent_uvs: NotRequired[str]


class CameraFields(TypedDict):
    name: str
    image: NotRequired[str]  # an array of the job; or else
    path: NotRequired[str]  # a file, and its
    size: NotRequired[list[int]]
    srgb: bool
    to_world: list[list[float]]
    intrinsics: list[float]  # focal lengths and principal point, in pixels


class RequestFields(TypedDict, total=False):
    """These are the members of `job.json`. Which are there depends on the kind."""

    version: int
    kind: Kind
    options: dict[str, Any]  # keyword arguments of the function behind the kind
    materials: list[dict[str, LayerFields]]
    source_bytes: int
    groups: list[str]  # those of `materials` to bake, in place of a stored texture
    earlier_psnr: float | None  # of the kernels from before an edit, which the job brings along
    reach: float | None  # how far from a transfer's target its sources may lie, in its mesh's units
    check_layout: bool
    cameras: list[CameraFields]
    finish: dict[str, float]
    name: str
    names: dict[str, dict[str, str]]  # by list of a GLB: the real name for each stand-in's
    shown: list[
        dict[str, float]
    ]  # by material: the stored channels that it shows, and their scales
    keeps_kernels: bool  # whether those may go into the file as they are
    tour: dict[str, Any]  # the places to which the page of a GLB can fly
    light: dict[str, Any]  # the members of HKTEX_light at the root, where the job has a bake
    prefer_embedded: bool
    kept_shader: (
        "ShaderLayout"  # of nodes that cannot be rebuilt, which the preview's image must suit
    )
    # The request of each object of a scene. Its arrays' names start with its number and a space.
    parts: list[Any]
    aliases: dict[str, str]  # for an array that is left out, the name of an equal one


class ShaderLayout(TypedDict, total=False):
    """This says how to read the data image (docs/preview.md). It is empty where there is none."""

    slots: int
    depth: int
    first_node: int
    node_stride: int
    triangle_stride: int  # of the panels' records, with sheets
    turn_texel: int
    ranges: dict[str, list[float]]
    packing: dict[str, list[int]]  # the floats that hold each channel
    first_cell: int
    triples: list[list[str]]  # version 1 has these in place of those two
    threshold: float | None
    width: int
    height: int
    agreement: float


class ResultFields(TypedDict, total=False):
    """These are the members of `result.json`, which a converted mesh keeps with the last four
    added.
    """

    model: str
    kernels: int
    bytes: int
    copies: int
    sheets: int
    channels: dict[str, int]
    constants: dict[str, list[float]]
    up: str
    psnr: float | None
    channel_psnr: dict[str, float]
    normal_degrees: float | None
    look_psnr: float | None
    look: float | None
    pixels: int | None
    verdict: str
    worst_speck: float | None
    has_mesh: bool
    tour: dict[str, Any]
    meshes: dict[str, Any]  # of a GLB or a scene: these same fields, by mesh
    error: str  # why one object of a scene has no result
    shown: list[dict[str, float]]  # by primitive: its channels and their scales
    view_psnr: float | None
    unseen_share: float | None
    pictures: list[dict[str, Any]]
    target_reached: bool | None
    seconds: float
    device: str
    notes: list[str]
    shader: ShaderLayout
    ranges: dict[str, list[float]]  # of a bake's images
    layout_obstacle: str
    source_bytes: int
    colour_only: bool
    retouched: bool
    options: dict[str, Any]  # that were asked for


class ProgressLine(TypedDict, total=False):
    """This is one line of JSON on the backend's standard output."""

    stage: str
    fraction: float
    psnr: float | None
    kernels: int | None
    error: str
