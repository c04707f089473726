"""Make the README's picture, and the guide's of materials and light, from the benchmarks' results.

python tools/doc_pictures.py stool out/defaults/stool.glb SOURCE.gltf
python tools/doc_pictures.py materials out/materials
python tools/doc_pictures.py light out/light
"""

import importlib
import io
import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from hktex.cli.main import main as run_hktex

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests" / "web"))
browser = importlib.import_module("browser")


def sheet(cells: list[tuple[Image.Image, str]], columns: int, font_size: int) -> Image.Image:
    """Return pictures of one size in a grid, each above its caption."""
    width, height = cells[0][0].size
    pitch = height + (font_size + 5) * (1 + cells[0][1].count("\n")) + 8
    whole = Image.new("RGB", (columns * width, -(-len(cells) // columns) * pitch), "white")
    pen, font = ImageDraw.Draw(whole), ImageFont.load_default(font_size)
    for number, (picture, caption) in enumerate(cells):
        row, column = divmod(number, columns)
        whole.paste(picture, (column * width, row * pitch))
        place = column * width + width / 2, row * pitch + height + 4
        pen.multiline_text(place, caption, "black", font, "ma", align="center")
    return whole


def stool(result: Path, source: Path) -> Image.Image:
    source_bytes = sum(
        one.stat().st_size for one in source.parent.rglob("*.*") if one.suffix != ".md"
    )
    captions = (
        f"Source: {source_bytes / 1000:,.0f} KB",
        "Its kernels",
        f"Result: {result.stat().st_size / 1000:.0f} KB",
    )
    cells = []
    with tempfile.TemporaryDirectory() as folder, browser.stage("mesa") as stage:
        run_hktex(
            ["view", str(result), str(source), "--html", str(html := Path(folder, "page.html"))]
        )
        page = stage.browser.new_page(viewport={"width": 1100, "height": 640})
        page.goto(html.as_uri())
        page.wait_for_selector("body[data-state]")
        page.mouse.move(550, 300)
        page.mouse.wheel(0, 300)
        slider = page.get_by_role("slider")
        for caption, shown, key in zip(
            captions, ("Lit", "Kernels", "Lit"), ("End", "Home", "Home"), strict=True
        ):
            page.get_by_label("Show").select_option(label=shown)
            slider.press(key)
            page.wait_for_timeout(4000)
            picture = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
            cells.append((picture.crop((335, 40, 765, 600)), caption))
    return sheet(cells, 3, 22)


def materials(folder: Path) -> Image.Image:
    cells = []
    for path in sorted(folder.glob("*.json")):
        found = json.loads(path.read_text())
        sizes = f"{found['bytes'] / 1000:.0f} KB against {found['rival'] / 1000:.0f} KB"
        caption = f"{path.stem.replace('_', ' ')}, {found['psnr']:.1f} dB\n{sizes}"
        cells.append((Image.open(path.with_suffix(".png")).convert("RGB"), caption))
    return sheet(cells, 4, 14)


def light(folder: Path) -> Image.Image:
    whole = Image.open(folder / "room.png")
    side = whole.width // 3
    captions = "Cycles", "Blender's export", "Bake Light"
    pictures = (whole.crop((side * column, 0, side * (column + 1), side)) for column in range(3))
    larger = (one.resize((300, 300), Image.Resampling.LANCZOS) for one in pictures)
    return sheet(list(zip(larger, captions, strict=True)), 3, 18)


if __name__ == "__main__":
    name, *paths = sys.argv[1:]
    makers: dict[str, Callable[..., Image.Image]] = {
        "stool": stool,
        "materials": materials,
        "light": light,
    }
    made = makers[name](*map(Path, paths))
    made.save(ROOT / "docs" / "images" / f"{name}.jpg", quality=88)
