"""Convert every textured mesh of a .blend file from a script, and save a copy.

blender --background scene.blend --python-exit-code 1 --python convert_blend.py -- converted.blend
"""

import sys
from pathlib import Path

import bpy

output = Path(sys.argv[sys.argv.index("--") + 1]).resolve()
if output == Path(bpy.data.filepath).resolve():
    raise RuntimeError("The output is the input. Choose another name.")

for obj in bpy.context.view_layer.objects:
    obj.select_set(obj.type == "MESH" and any(slot.material for slot in obj.material_slots))

# From a script, the operator waits for the fit, and raises RuntimeError if it fails.
bpy.ops.hktex.convert(kernels=5000, model="LOCAL")
bpy.ops.wm.save_as_mainfile(filepath=str(output), copy=True)
