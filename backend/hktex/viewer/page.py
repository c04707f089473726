"""One HTML file that holds the viewer and its models."""

import base64
import html
import json
from importlib.resources import files
from typing import Any

from hktex.errors import HKTexError


def viewer_script() -> str:
    script = files("hktex.viewer") / "page.js"
    if not script.is_file():
        raise HKTexError(
            "This copy of hktex has no viewer page, because three.js could not be fetched from "
            "the npm registry when it was installed. Install it again with that network."
        )
    return script.read_text("utf-8")


def page(
    name: str,
    model: bytes,
    source: bytes | None = None,
    model_bytes: int = 0,
    source_bytes: int = 0,
    tour: dict[str, Any] | None = None,
) -> str:
    """Return the HTML of the viewer with its models.

    The models are uncompressed GLBs. The sizes are of the files that they came from.
    `tour` holds the places to which the page can fly.
    """
    given = {"name": name, "model": base64.b64encode(model).decode()}
    sizes = {
        "modelBytes": model_bytes or len(model),
        "sourceBytes": source_bytes or len(source or b""),
    }
    if source is not None:
        given["source"] = base64.b64encode(source).decode()
    # Without a "<", nothing in the data can end its element.
    data = json.dumps(given | sizes | (tour or {})).replace("<", "\\u003c")
    script = viewer_script().replace("</script", "<\\/script")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<link rel="icon" href="data:,">'
        f"<title>{html.escape(name)}</title></head><body>"
        f'<script type="application/json" id="given">{data}</script>'
        f"<script>{script}</script></body></html>\n"
    )
