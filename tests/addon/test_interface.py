"""The operators of a release are still there. Never take anything out of the golden file."""

import json

import bpy
import harness

RELEASED = harness.ROOT / "tests" / "golden" / "operators-0.1.json"


def properties(kind):
    """Each property's type, and its choices."""
    return {
        found.identifier: [
            found.type,
            *(item.identifier for item in getattr(found, "enum_items", ())),
        ]
        for found in kind.properties
        if found.is_runtime
    }


def interface():
    found = {
        name: properties(getattr(bpy.ops.hktex, name).get_rna_type()) for name in dir(bpy.ops.hktex)
    }
    preferences = bpy.context.preferences.addons[harness.studio.MODULE].preferences
    return found | {
        "scene": properties(bpy.context.scene.hktex.bl_rna),
        "preferences": properties(preferences.bl_rna),
    }


def test_the_released_operators_keep_their_properties():
    present = interface()
    for operator, released in json.loads(RELEASED.read_text("utf-8")).items():
        assert operator in present
        for name, words in released.items():
            assert set(words) <= set(present[operator][name]), (operator, name)
