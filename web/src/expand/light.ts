// Keep baked light in plain glTF, which has no light maps.
//
// A material of one colour emits that colour times the light, and so needs no light in the viewer.
// An image cannot be multiplied in, so a textured material gets the light's brightness as occlusion.

import { unpack } from "../decoder/container.js";
import { toSrgb } from "../tables/colour.js";
import { decodeLight, LIGHT, PROBE_BYTES } from "../tables/light.js";
import { type Document, type Json, KERNELS, type Mesh, type Primitive } from "./document.js";
import { drawLightMap, type LightMap, shareTexels } from "./light-map.js";
import { jointTriangles, onPage, partsOf, withUvs } from "./meshes.js";
import { png } from "./png.js";

/** An image of bytes that went further would band in the shade. */
const BRIGHTEST = 4;
const [LINEAR, CLAMP] = [9729, 33071];

function addTexture(
  document: Document,
  { page, texels }: LightMap,
  toByte: (texel: number, i: number) => number,
) {
  const rowLength = 1 + 3 * page.width;
  const rows = new Uint8Array(rowLength * page.height);
  for (let texel = 0; 3 * texel < texels.length; texel++) {
    const at = 1 + 3 * texel + Math.floor(texel / page.width);
    for (let i = 0; i < 3; i++) rows[at + i] = 255 * Math.min(toByte(3 * texel, i), 1) + 0.5;
  }
  const bufferView = document.addView(png(rows, page.width, page.height, 3));
  const source = document.add("images", { name: "light", mimeType: "image/png", bufferView });
  const filters = { magFilter: LINEAR, minFilter: LINEAR, wrapS: CLAMP, wrapT: CLAMP };
  return document.add("textures", { source, sampler: document.add("samplers", filters) });
}

/** Returns a copy of a primitive's material, which it then has to itself, if light falls on that. */
function ownMaterial(document: Document, primitive: Primitive): Json | undefined {
  const material = structuredClone(document.json.materials?.[primitive.material as number] ?? {});
  const { KHR_materials_unlit, KHR_materials_transmission } = material.extensions ?? {};
  if (KHR_materials_unlit || KHR_materials_transmission) return undefined;
  material.pbrMetallicRoughness ??= {};
  primitive.material = document.add("materials", material);
  return material;
}

function isOneColour(primitive: Primitive, material: Json): boolean {
  const { colour, emission } = primitive.extensions?.[KERNELS]?.channels ?? {};
  const varies =
    material.pbrMetallicRoughness.baseColorTexture || "COLOR_0" in primitive.attributes;
  return !(colour || emission || varies || material.emissiveFactor?.some(Boolean));
}

function emit(document: Document, material: Json, light: number[], strength: number) {
  const pbr = material.pbrMetallicRoughness;
  const [red, green, blue, alpha] = pbr.baseColorFactor ?? [1, 1, 1, 1];
  material.emissiveFactor = [red, green, blue].map((value, i) => value * light[i]);
  document.extensionOf(material, "KHR_materials_emissive_strength").emissiveStrength = strength;
  Object.assign(pbr, { baseColorFactor: [0, 0, 0, alpha], metallicFactor: 0 });
}

function useMap(document: Document, mesh: Mesh, given: Json, texels: number, lights: number[]) {
  const parts = partsOf(document, mesh);
  const data = document.view(given.bufferView);
  const map = drawLightMap({
    data,
    mesh: jointTriangles(parts),
    positions: given.positions,
    texels,
  });
  const lightAt = (at: number) => lights[map.texels[at]];
  const peak = Math.min(
    lights[map.texels.reduce((most, byte) => Math.max(most, byte), 1)],
    BRIGHTEST,
  );
  let emission: number | undefined;
  let occlusion: number | undefined;
  for (const part of parts) {
    const { expanded, texCoord } = withUvs(
      document,
      part,
      onPage(part, map.places, 0),
      map.page,
      {},
    );
    const material = ownMaterial(document, Object.assign(part.primitive, expanded));
    if (material && isOneColour(part.primitive, material)) {
      emission ??= addTexture(document, map, (at, i) => toSrgb(lightAt(at + i) / peak));
      material.emissiveTexture = { index: emission, texCoord };
      emit(document, material, [1, 1, 1], peak);
    } else if (material) {
      occlusion ??= addTexture(
        document,
        map,
        (at) => (lightAt(at) + lightAt(at + 1) + lightAt(at + 2)) / 3,
      );
      material.occlusionTexture = { index: occlusion, texCoord };
    }
  }
}

function useProbes(document: Document, mesh: Mesh, probes: ArrayLike<number>, lights: number[]) {
  const mean = [0, 0, 0];
  for (let at = 0; at < probes.length; at += PROBE_BYTES)
    for (let i = 0; i < 3; i++) mean[i] += (lights[probes[at + i]] * PROBE_BYTES) / probes.length;
  const strength = Math.max(...mean, 1);
  for (const primitive of mesh.primitives) {
    const material = ownMaterial(document, primitive);
    if (material && isOneColour(primitive, material))
      emit(
        document,
        material,
        mean.map((value) => value / strength),
        strength,
      );
  }
}

/** Give each lit node a mesh of its own, with its light. The triangles keep their order. */
export function expandLight(document: Document) {
  if (!document.uses(LIGHT)) return;
  const { knee } = document.json.extensions[LIGHT];
  const lights = Array.from({ length: 256 }, (_, byte) => decodeLight(byte, knee));
  for (const primitive of document.primitives()) {
    if (primitive.extensions?.[LIGHT]) delete primitive.attributes.COLOR_0;
    document.dropFrom(primitive, LIGHT);
  }
  const originals: Mesh[] = structuredClone(document.json.meshes ?? []);
  const nodes: Json[] = document.json.nodes.filter((node: Json) => node.extensions?.[LIGHT]);
  const given: Json[] = nodes.map((node) => node.extensions[LIGHT]);
  const texels = shareTexels(
    given.map((own) =>
      "bufferView" in own ? unpack(document.view(own.bufferView)).header.kernels : 0,
    ),
  );
  const taken = new Set<number>();
  for (const [number, node] of nodes.entries()) {
    if (taken.has(node.mesh))
      node.mesh = document.add("meshes", structuredClone(originals[node.mesh]));
    taken.add(node.mesh);
    const mesh = (document.json.meshes as Mesh[])[node.mesh];
    const { probe, probes } = given[number];
    if (probe || probes)
      useProbes(document, mesh, probe ?? document.view(probes.bufferView), lights);
    else useMap(document, mesh, given[number], texels[number], lights);
    document.dropFrom(node, LIGHT);
  }
  document.dropFrom(document.json, LIGHT);
  document.stopUsing(LIGHT);
}
