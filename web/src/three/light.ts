// Show a file's baked light. Each copy's kernels are drawn into a light map once, in a worker.

import {
  BufferAttribute,
  DataTexture,
  InstancedBufferAttribute,
  LinearFilter,
  type Material,
  type Mesh,
  type Object3D,
} from "three";
import type { GLTFParser } from "three/addons/loaders/GLTFLoader.js";
import type { BakedLight } from "../../types/index.js";
import { type LightMap, shareTexels } from "../expand/light-map.js";
import { LIGHT, PROBE_BYTES } from "../tables/light.js";
import { split } from "../tables/splitting.js";
import { jointTriangles, sibling, splitVertices } from "./geometry.js";
import { LightPatch, type LightSource } from "./light-patch.js";
import { applyPatch } from "./patches.js";
import { decoder, workers } from "./workers.js";

function textureOf({ page: { width, height }, texels }: LightMap): DataTexture {
  const bytes = new Uint8Array(4 * width * height);
  for (let texel = 0; texel < width * height; texel++)
    for (let i = 0; i < 3; i++) bytes[4 * texel + i] = texels[3 * texel + i];
  const filters = { magFilter: LinearFilter, minFilter: LinearFilter };
  return Object.assign(new DataTexture(bytes, width, height), filters, { needsUpdate: true });
}

function addUvs(surfaces: Mesh[], { page, places }: LightMap) {
  let start = 0;
  for (const surface of surfaces) {
    const { indices } = jointTriangles([surface.geometry]).mesh;
    const triangles = split(indices, places.subarray(4 * start, 4 * (start + indices.length)));
    start += indices.length;
    const uvs = Float32Array.from({ length: 2 * triangles.rows.length }, (_, i) =>
      i & 1 ? triangles.places[2 * i - 1] / page.height : triangles.places[2 * i] / page.width,
    );
    surface.geometry = sibling(surface.geometry);
    splitVertices(surface.geometry, triangles);
    surface.geometry.setAttribute("hktexLightUv", new BufferAttribute(uvs, 2));
  }
}

function addProbes(surfaces: Mesh[], probes: Uint8Array) {
  for (const [half, name] of ["hktexProbe", "hktexSlope"].entries()) {
    const own = probes.filter((_, i) => Math.floor((i % PROBE_BYTES) / 3) === half);
    const attribute = new InstancedBufferAttribute(new Float32Array(own), 3);
    for (const surface of surfaces)
      surface.geometry = sibling(surface.geometry).setAttribute(name, attribute);
  }
}

export class SceneLight {
  readonly settings: BakedLight;
  private knee: number;

  constructor(private parser: GLTFParser) {
    const {
      knee,
      exposure = 1,
      viewTransform = "Standard",
      camera,
    } = parser.json.extensions[LIGHT];
    if (!(knee > 0))
      throw new decoder.HKTexError("This glTF file is damaged: its light has no knee.");
    this.knee = knee;
    this.settings = { enabled: true, intensity: 1, exposure, viewTransform, camera };
  }

  private async bytesOf({ bufferView }: { bufferView: number }): Promise<Uint8Array> {
    return new Uint8Array(await this.parser.getDependency("bufferView", bufferView));
  }

  /** Returns the objects of a node's own primitives, in order. */
  private async primitivesOf(index: number): Promise<Mesh[]> {
    const { children = [] } = this.parser.json.nodes[index];
    const load = (node: number): Promise<Object3D> => this.parser.getDependency("node", node);
    const others = await Promise.all(children.map(load));
    const within = (object: Object3D): Object3D[] =>
      others.includes(object) ? [] : [object, ...object.children.flatMap(within)];
    return (within(await load(index)) as Mesh[]).filter(({ geometry }) => geometry);
  }

  private async sourceOf(index: number, surfaces: Mesh[], texels: number): Promise<LightSource> {
    const given = this.parser.json.nodes[index].extensions[LIGHT];
    if (given.probe) return { probe: given.probe };
    if (given.probes) {
      addProbes(surfaces, await this.bytesOf(given.probes));
      return {};
    }
    const { mesh } = jointTriangles(surfaces.map(({ geometry }) => geometry));
    const request = { mesh, data: await this.bytesOf(given), positions: given.positions, texels };
    const drawn = (await workers.run(request)) as LightMap;
    addUvs(surfaces, drawn);
    return { map: textureOf(drawn) };
  }

  private async showOn(index: number, texels: number) {
    const node = this.parser.json.nodes[index];
    const primitives = await this.primitivesOf(index);
    const surfaces = primitives.filter(({ isMesh }) => isMesh);
    try {
      const source = await this.sourceOf(index, surfaces, texels);
      const patch = new LightPatch(this.settings, this.knee, source);
      for (const surface of surfaces)
        surface.material = applyPatch((surface.material as Material).clone(), patch);
    } catch (error) {
      if (!(error instanceof decoder.UnsuitableError)) throw error;
      console.warn(`${LIGHT}: "${node.name ?? index}" shows its fallback. ${error.message}`);
      return;
    }
    this.hideFallback(node.mesh, primitives);
  }

  private hideFallback(mesh: number, primitives: Mesh[]) {
    for (const [number, { material }] of primitives.entries()) {
      if (this.parser.json.meshes[mesh].primitives[number].extensions?.[LIGHT])
        (material as Material).vertexColors = false;
    }
  }

  async show(): Promise<void> {
    const nodes: { extensions?: Record<string, object> }[] = this.parser.json.nodes;
    const lit = [...nodes.keys()].filter((index) => nodes[index].extensions?.[LIGHT]);
    const counts = lit.map(async (index) => {
      const given = this.parser.json.nodes[index].extensions[LIGHT];
      return "bufferView" in given ? decoder.unpack(await this.bytesOf(given)).header.kernels : 0;
    });
    const texels = shareTexels(await Promise.all(counts));
    await Promise.all(lit.map((index, number) => this.showOn(index, texels[number])));
  }
}
