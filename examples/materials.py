"""Twenty materials as artists build them, each for a mesh without UVs. Run inside Blender."""

import bmesh
import bpy


class Nodes:
    """Add nodes to a material. Keywords are inputs, with `_` for a space, or else properties."""

    def __init__(self, tree):
        self.tree = tree

    def __call__(self, kind, *operands, out=0, **given):
        node = self.tree.nodes.new("ShaderNode" + kind)
        named = {name: value for name, value in given.items() if name[0].isupper()}
        for name in given.keys() - named.keys():
            setattr(node, name, given[name])
        pairs = [*zip(node.inputs, operands, strict=False)]
        pairs += [(node.inputs[name.replace("_", " ")], value) for name, value in named.items()]
        for socket, value in pairs:
            if isinstance(value, bpy.types.NodeSocket):
                self.tree.links.new(value, socket)
            elif socket.type == "RGBA":
                socket.default_value = (*value, 1)
            else:
                socket.default_value = value
        return node.outputs[out]

    def texture(self, kind, scale, out=0, **given):
        return self(
            "Tex" + kind, Vector=self("TexCoord", out="Object"), Scale=scale, out=out, **given
        )

    def noise(self, scale, detail=3):
        return self.texture("Noise", scale, Detail=detail)

    def step(self, value, low, high):
        return self("MapRange", value, low, high)

    def blend(self, factor, first, second):
        return self("MixRGB", factor, first, second)

    def pbr(self, colour, roughness=0.5, **given):
        return self("BsdfPrincipled", Base_Color=colour, Roughness=roughness, **given)

    def bump(self, height, distance=0.02):
        return self("Bump", Height=height, Distance=distance)

    def height(self, socket):
        return self("SeparateXYZ", socket, out="Z")


def worn_paint(n):
    wear = n.step(n.noise(3, 5), 0.56, 0.6)
    return n(
        "MixShader", wear, n.pbr((0.05, 0.2, 0.5), 0.4), n.pbr((0.8, 0.8, 0.8), 0.3, Metallic=1)
    )


def rust(n):
    crust = n.pbr(n.blend(n.noise(12), (0.3, 0.06, 0.01), (0.5, 0.2, 0.05)), 0.9)
    metal = n("BsdfAnisotropic", (0.7, 0.7, 0.7), 0.3)
    return n("MixShader", n.step(n.noise(2), 0.45, 0.55), metal, crust)


def brick(n):
    colour = n.texture(
        "Brick", 2, Color1=(0.5, 0.1, 0.05), Color2=(0.3, 0.08, 0.05), Mortar=(0.6,) * 3
    )
    return n.pbr(colour, 0.85, Normal=n.bump(colour.node.outputs["Fac"], -0.005))


def wood(n):
    rings = n.texture("Wave", 2.5, out="Fac", Distortion=5, wave_type="RINGS")
    return n.pbr(n.blend(rings, (0.2, 0.08, 0.02), (0.5, 0.28, 0.1)), 0.45, Coat_Weight=0.5)


def marble(n):
    veins = n.step(n.texture("Wave", 0.8, out="Fac", Distortion=12, Detail=4), 0, 0.2)
    stone = n("BsdfDiffuse", n.blend(veins, (0.15, 0.15, 0.2), (0.85, 0.85, 0.8)))
    return n("MixShader", n("Fresnel", 1.5), stone, n("BsdfAnisotropic", (1, 1, 1), 0.2))


def moss_by_slope(n):
    slope = n("Math", n.height(n("NewGeometry", out="Normal")), n.noise(6))
    moss = n("BsdfDiffuse", n.blend(n.noise(20), (0.02, 0.1, 0.01), (0.2, 0.35, 0.05)))
    return n("MixShader", n.step(slope, 0.9, 1), n.pbr((0.3, 0.28, 0.25), 0.8), moss)


def car_paint(n):
    base = n.pbr(n.blend(n.noise(30), (0.4, 0.01, 0.01), (0.6, 0.03, 0.02)), 0.4, Metallic=0.7)
    return n("MixShader", n("Fresnel", 1.45), base, n("BsdfAnisotropic", (1, 1, 1), 0.05))


def frosted_glass(n):
    return n("BsdfGlass", (0.9, 0.97, 0.95), n("MapRange", n.noise(3), 0.4, 0.6, 0.2, 0.5))


def window_glass(n):
    shadow = n("LightPath", out="Is Shadow Ray")
    return n("MixShader", shadow, n("BsdfGlass", (0.8, 0.9, 1), 0.02), n("BsdfTransparent"))


def glowing_sign(n):
    lines = n.step(n.texture("Wave", 1.2, out="Fac"), 0.8, 0.85)
    return n("MixShader", lines, n.pbr((0.02, 0.02, 0.02)), n("Emission", (1, 0.1, 0.4), 3))


def lava(n):
    cracks = n.step(n.texture("Voronoi", 2.5, feature="DISTANCE_TO_EDGE"), 0.08, 0)
    strength = n("Math", cracks, 4, operation="MULTIPLY")
    return n.pbr((0.03, 0.02, 0.02), 0.9, Emission_Color=(1, 0.2, 0.02), Emission_Strength=strength)


def decal(n):
    dots = n.step(n.texture("Voronoi", 2), 0.4, 0.38)
    return n("MixShader", dots, n("BsdfTransparent"), n.pbr((0.9, 0.6, 0.02)))


def fabric_with_sheen(n):
    cloth = n(
        "BsdfDiffuse", n.texture("Checker", 5, Color1=(0.2, 0.02, 0.1), Color2=(0.1, 0.02, 0.2))
    )
    return n("AddShader", cloth, n("BsdfSheen", (0.5, 0.4, 0.5), 0.4))


def edge_wear(n):
    edges = n.step(n("NewGeometry", out="Pointiness"), 0.51, 0.54)
    return n("MixShader", edges, n.pbr((0.1, 0.25, 0.1)), n.pbr((0.9, 0.7, 0.3), 0.35, Metallic=1))


def dirt_in_creases(n):
    clean = n.step(n("AmbientOcclusion", out="AO", Distance=0.5), 0.5, 1)
    return n.pbr(n.blend(clean, (0.08, 0.05, 0.02), (0.7, 0.65, 0.55)), 0.7)


def rounded_edges(n):
    return n.pbr((0.6, 0.3, 0.1), 0.35, Normal=n("Bevel", 0.08))


def displaced_stone(n):
    relief = n("Displacement", n.texture("Voronoi", 4), 0.5, 0.05)
    n.tree.links.new(relief, n.tree.nodes["Material Output"].inputs["Displacement"])
    return n.pbr((0.45, 0.42, 0.4), 0.7)


def layers_in_a_group(n):
    group = bpy.data.node_groups.new("Dusty", "ShaderNodeTree")
    for way in ("INPUT", "OUTPUT"):
        group.interface.new_socket("Shader", in_out=way, socket_type="NodeSocketShader")
    inner = Nodes(group)
    given = group.nodes.new("NodeGroupInput").outputs[0]
    dust = inner("BsdfDiffuse", (0.5, 0.45, 0.35))
    dusty = inner("MixShader", inner.step(inner.noise(4), 0.5, 0.6), given, dust)
    group.links.new(dusty, group.nodes.new("NodeGroupOutput").inputs[0])
    gold = n.pbr((1, 0.7, 0.3), 0.3, Metallic=1)
    inlay = n("MixShader", n.texture("Checker", 3, out="Fac"), gold, n.pbr((0.02, 0.02, 0.1), 0.3))
    return n("Group", inlay, node_tree=group)


def old_plastic(n):
    colour = n("BsdfDiffuse", n.blend(n.noise(2), (0.7, 0.5, 0.05), (0.6, 0.6, 0.4)))
    return n("MixShader", 0.05, colour, n("BsdfAnisotropic", (1, 1, 1), 0.3))


def pearl(n):
    return n.pbr(
        n.blend(n("LayerWeight", 0.5, out="Facing"), (0.1, 0.3, 0.8), (0.9, 0.2, 0.5)), 0.3
    )


MATERIALS = (
    *(worn_paint, rust, brick, wood, marble, moss_by_slope, car_paint, frosted_glass, window_glass),
    *(glowing_sign, lava, decal, fabric_with_sheen, edge_wear, dirt_in_creases, rounded_edges),
    *(displaced_stone, layers_in_a_group, old_plastic, pearl),
)


def material(build):
    made = bpy.data.materials.new(build.__name__.replace("_", " "))
    made.use_nodes = True
    tree = made.node_tree
    tree.nodes.remove(tree.nodes["Principled BSDF"])
    tree.links.new(build(Nodes(tree)), tree.nodes["Material Output"].inputs["Surface"])
    return made


def sample(build):
    """Return a new object without UVs, with ridges, creases and sharp edges, in a material."""
    shape = bmesh.new()
    bmesh.ops.create_uvsphere(shape, u_segments=48, v_segments=32, radius=1)
    for vertex in shape.verts:
        x, y, z = vertex.co
        vertex.co = x, y, min(z, 0.8)
        vertex.co *= 0.8 if -0.25 < z < -0.05 else 1
    mesh = bpy.data.meshes.new(build.__name__)
    shape.to_mesh(mesh)
    mesh.shade_smooth()
    mesh.set_sharp_from_angle(angle=0.5)
    mesh.materials.append(material(build))
    obj = bpy.data.objects.new(build.__name__, mesh)
    bpy.context.scene.collection.objects.link(obj)
    return obj
