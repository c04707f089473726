"""Copy what the artist sees into a scratch scene, and export that. The user's data is only read."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import bpy
from mathutils import Matrix

from ..common import Refusal, copy_properties
from .instances import SHEAR_TOLERANCE, has_shear, with_instances, without_shear
from .meshes import applied_mesh, shaping_modifiers

Object: TypeAlias = bpy.types.Object
Mesh: TypeAlias = bpy.types.Mesh
# From this many instances on, the file lists them for the graphics card and not as nodes.
MANY_INSTANCES = 200
_SETTINGS = {
    "export_format": "GLB",
    "use_active_scene": True,
    "export_all_vertex_colors": False,
    "export_active_vertex_color_when_no_material": False,
    "export_cameras": True,
    "export_lights": True,
    "will_save_settings": False,
}


class StagedMesh(NamedTuple):
    """This is a scratch mesh, with an object of the user's that shows it."""

    mesh: Mesh
    owner: Object
    matrix: Matrix  # into the world
    is_owners: bool  # whether it has the very faces of its owner's mesh


def _with_supports(objects: list[Object]) -> list[Object]:
    """Return these objects, and the parents and armatures that move them, hidden or not."""
    found = list(objects)
    for obj in found:
        rigs = [one.object for one in obj.modifiers if one.type == "ARMATURE" and one.show_viewport]
        found += [
            other for other in dict.fromkeys([obj.parent, *rigs]) if other and other not in found
        ]
    return found


def _no_geometry(obj: Object) -> bpy.types.ID | None:
    """Return empty data for an object of a kind that the exporter would turn into a mesh."""
    if obj.type in ("CURVE", "SURFACE", "FONT"):
        return bpy.data.curves.new("HKTex nothing", obj.type)
    kinds = {"MESH": bpy.data.meshes, "META": bpy.data.metaballs}
    return kinds[obj.type].new("HKTex nothing") if obj.type in kinds else None


class Stage:
    """A stage is a scratch scene with a stand-in for each object, and for each of its instances."""

    def __init__(
        self, objects: list[Object], made: list[bpy.types.ID], lists_instances: bool = True
    ) -> None:
        """Stage some visible objects of the current scene. All that is made is added to `made`.

        Without `lists_instances`, each instance is a node, however many there are.
        """
        self._made = made
        self._lists_instances = lists_instances
        self.meshes: dict[Any, StagedMesh] = {}
        self.cautions: list[str] = []
        # By list of the GLB: the real name for each stand-in's.
        self.names: dict[str, dict[str, str]] = defaultdict(dict)
        user = bpy.context.scene
        self._scene = scene = bpy.data.scenes.new("HKTex scratch")
        made.append(scene)
        self.names["scenes"][scene.name] = user.name
        copy_properties(user, scene)
        scene.frame_start, scene.frame_end = user.frame_start, user.frame_end
        scene.frame_current = user.frame_current
        scene.render.fps, scene.render.fps_base = user.render.fps, user.render.fps_base

        instances, with_surface = self._walk(set(objects))
        self._twins = {obj: self._twin(obj, obj in with_surface) for obj in _with_supports(objects)}
        for twin in self._twins.values():
            self._point_at_twins(twin)
        self._unscaled: dict[Object, Object] = {}
        # By the name of the one stand-in that they share: the matrices of many instances.
        self._batches: dict[str, list[Matrix]] = defaultdict(list)
        self._place(instances)

    def _child(self, parent: Object, matrix: Matrix, name: str, mesh: Mesh | None = None) -> Object:
        """Return a new object at a matrix under a parent, with an empty between them for a shear."""
        factors = without_shear(matrix)
        for factor in factors:
            data = mesh if factor is factors[-1] else None
            child = self._linked(bpy.data.objects.new("HKTex instance", data), name)
            child.parent = parent
            child.matrix_basis = factor
            parent = child
        return parent

    def _frame_for(self, owner: Object, world: Matrix) -> tuple[Object, Matrix]:
        """Return a parent that moves with an instance's owner, and the instance's matrix under it.

        Under an unevenly scaled owner that would be a shear, so the parent takes the scale back.
        """
        local = owner.matrix_world.inverted_safe() @ world
        if not has_shear(local) or has_shear(world):
            return self._twins[owner], local
        rigid = Matrix.LocRotScale(*owner.matrix_world.decompose()[:2], None)
        if owner not in self._unscaled:
            unscaling = owner.matrix_world.inverted_safe() @ rigid
            self._unscaled[owner] = self._child(self._twins[owner], unscaling, owner.name)
        return self._unscaled[owner], rigid.inverted() @ world

    def _place(self, instances: list[tuple[Object, str, Mesh, Matrix]]) -> None:
        shared: dict[tuple[Object, Mesh], Object] = {}
        are_many = self._lists_instances and len(instances) >= MANY_INSTANCES
        for owner, name, mesh, world in instances:
            parent, local = self._frame_for(owner, world)
            # A graphics card's instances cannot be sheared, and are not turned over when mirrored.
            if not are_many or has_shear(local) or local.is_negative:
                self._child(parent, local, name, mesh)
                continue
            if (parent, mesh) not in shared:
                shared[parent, mesh] = self._child(parent, Matrix(), name, mesh)
            self._batches[shared[parent, mesh].name].append(local)

    def _linked(self, obj: Object, name: str) -> Object:
        self._made.append(obj)
        self._scene.collection.objects.link(obj)
        self.names["nodes"][obj.name] = name
        return obj

    def _add_mesh(self, key: Any, staged: StagedMesh, name: str) -> None:
        self._made.append(staged.mesh)
        self.meshes[key] = staged
        self.names["meshes"][staged.mesh.name] = name

    def _walk(
        self, objects: set[Object]
    ) -> tuple[list[tuple[Object, str, Mesh, Matrix]], set[Object]]:
        """Return the objects' instances, and the objects that show a mesh of their own.

        Curves and text come as instances too. The list dies with any change, so it is read first.
        """
        found, with_surface = [], set()
        graph = bpy.context.evaluated_depsgraph_get()
        for one in graph.object_instances:
            shown = one.object
            if shown.type != "MESH" or not one.show_self:
                continue
            if not one.is_instance:
                with_surface.add(shown.original)
            elif one.parent.original in objects and shown.data.polygons:
                key = shown.data.as_pointer(), *(slot.material for slot in shown.material_slots)
                if key not in self.meshes:
                    mesh = shown.data.copy()
                    for index, slot in enumerate(shown.material_slots[: len(mesh.materials)]):
                        mesh.materials[index] = slot.material and slot.material.original
                    mesh.animation_data_clear()
                    staged = StagedMesh(mesh, shown.original, one.matrix_world.copy(), False)
                    self._add_mesh(key, staged, shown.data.name)
                matrix = one.matrix_world.copy()
                found.append((one.parent.original, shown.name, self.meshes[key].mesh, matrix))
        return found, with_surface & objects

    def _own_mesh(self, obj: Object) -> Mesh:
        """Return an object's staged mesh. Objects that show the same share one."""
        is_plain = not shaping_modifiers(obj)
        key = (obj.data, *(slot.material for slot in obj.material_slots)) if is_plain else obj
        if key not in self.meshes:
            mesh, cautions = applied_mesh(obj)
            self._add_mesh(
                key, StagedMesh(mesh, obj, obj.matrix_world.copy(), is_plain), obj.data.name
            )
            self.cautions += cautions
        return self.meshes[key].mesh

    def _twin(self, obj: Object, has_surface: bool) -> Object:
        twin = self._linked(obj.copy(), obj.name)
        twin.hide_viewport = twin.hide_render = twin.show_only_shape_key = False
        twin.instance_type = "NONE"
        for modifier in [
            one for one in twin.modifiers if one.type != "ARMATURE" or not one.show_viewport
        ]:
            twin.modifiers.remove(modifier)
        if has_surface:
            twin.data = self._own_mesh(obj)
        elif nothing := _no_geometry(obj):
            self._made.append(nothing)
            twin.data = nothing
        for slot in twin.material_slots:
            slot.link = "DATA"
        return twin

    def _avoid_shear(self, twin: Object) -> None:
        """Give the parent inverse a node of its own, where one node could not hold both it and the
        object's transform.
        """
        inverse = twin.matrix_parent_inverse.copy()
        is_uneven = max(inverse.to_scale()) > (1 + SHEAR_TOLERANCE) * min(inverse.to_scale())
        if has_shear(inverse @ twin.matrix_basis) or is_uneven and twin.animation_data:
            twin.parent = self._child(twin.parent, inverse, "Parent Inverse")
            twin.matrix_parent_inverse = Matrix()

    def _point_at_twins(self, twin: Object) -> None:
        """Let a stand-in follow the stand-ins of what its object follows."""
        if twin.parent in self._twins:
            inverse = twin.matrix_parent_inverse.copy()
            kind = twin.parent_type
            twin.parent = self._twins[twin.parent]
            twin.parent_type = kind
            twin.matrix_parent_inverse = inverse
            if kind == "OBJECT" and twin.parent.type != "ARMATURE":
                self._avoid_shear(twin)
        bones = twin.pose.bones if twin.pose else ()
        constraints = [one for holder in (twin, *bones) for one in holder.constraints]
        keys = twin.data.shape_keys if twin.type == "MESH" else None
        animations = [one.animation_data for one in (twin, keys) if one and one.animation_data]
        variables = [
            one for data in animations for curve in data.drivers for one in curve.driver.variables
        ]
        targets = [target for variable in variables for target in variable.targets]
        for holder in (*twin.modifiers, *constraints, *targets):
            for name in ("object", "target", "pole_target", "id"):
                other = getattr(holder, name, None)
                if isinstance(other, bpy.types.Object) and other in self._twins:
                    setattr(holder, name, self._twins[other])

    def export(self, path: Path, with_properties: bool) -> bytes:
        """Return the stage as a GLB, which the glTF add-on writes at a scratch path."""
        operator = bpy.ops.export_scene.gltf
        known = operator.get_rna_type().properties
        window, user = bpy.context.window, bpy.context.scene
        layer = bpy.context.view_layer
        try:
            with bpy.context.temp_override(
                scene=self._scene, view_layer=self._scene.view_layers[0]
            ):
                bpy.context.view_layer.update()
                operator(
                    filepath=str(path),
                    export_extras=with_properties,
                    **{name: _SETTINGS[name] for name in _SETTINGS if name in known},
                )
        except RuntimeError as error:
            raise Refusal(f"Blender's glTF add-on could not export it: {error}") from error
        finally:
            # The exporter makes the scene that it writes the window's own.
            if window is not None and window.scene != user:
                window.scene = user
                window.view_layer = layer
        return with_instances(path.read_bytes(), self._batches)
