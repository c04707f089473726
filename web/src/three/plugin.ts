import {
  type Group,
  type Material,
  type Mesh,
  MeshDepthMaterial,
  MeshDistanceMaterial,
  type Object3D,
} from "three";
import type { GLTF, GLTFLoaderPlugin, GLTFParser } from "three/addons/loaders/GLTFLoader.js";
import { FACE_TEXELS } from "./addressing.js";
import { checkClaims } from "./claims.js";
import { cornerCount, jointTriangles, withRecords } from "./geometry.js";
import { KernelMaps, type Shown } from "./materials.js";
import { decoder, decodeTables } from "./workers.js";

const NAME = "HKTEX_kernels";
const MESHOPT = "EXT_meshopt_compression";

/**
 * Shows the kernels of a GLB that `hktex convert` made:
 *
 *     gltfLoader.register((parser) => new HKTexPlugin(parser));
 *
 * Afterwards `gltf.userData.hktex` lists each mesh's `KernelMaps`.
 */
export class HKTexPlugin implements GLTFLoaderPlugin {
  readonly name = NAME;
  private maps: KernelMaps[] = [];
  /** By geometry, which the copies of a mesh share: what casts its cut-out shadows. */
  private shadows = new Map<object, Pick<Mesh, "customDepthMaterial" | "customDistanceMaterial">>();

  constructor(private parser: GLTFParser) {}

  async beforeRoot(): Promise<void> {
    const { json, options } = this.parser;
    if (json.asset.generator !== "hktex" && !json.extensionsUsed?.includes(NAME)) return;
    await checkClaims(this.parser);
    // Long animations are stored with meshopt, and a page need not know that beforehand.
    if (json.extensionsUsed?.includes(MESHOPT)) {
      options.meshoptDecoder ??= (
        await import("three/addons/libs/meshopt_decoder.module.js")
      ).MeshoptDecoder;
    }
  }

  loadMesh(index: number): Promise<Group | Mesh> | null {
    return this.parser.json.meshes[index].extensions?.[NAME] ? this.loadWithKernels(index) : null;
  }

  private async loadWithKernels(index: number): Promise<Group | Mesh> {
    const { parser } = this;
    const definition = parser.json.meshes[index];
    const { bufferView, faces, positions } = definition.extensions[NAME];
    const [loaded, data, order] = await Promise.all([
      parser.loadMesh(index),
      parser.getDependency("bufferView", bufferView),
      faces === undefined ? undefined : parser.getDependency("accessor", faces),
    ]);
    const primitives = ((loaded as Group).isGroup ? loaded.children : [loaded]) as Mesh[];
    const surfaces = primitives.filter((mesh) => mesh.isMesh && mesh.geometry.attributes.position);
    try {
      const mesh = jointTriangles(surfaces.map(({ geometry }) => geometry));
      const tables = await decodeTables({
        data: new Uint8Array(data),
        mesh,
        faces: order?.array,
        positions,
      });
      const maps = new KernelMaps(tables);
      this.maps.push(maps);
      let record = tables.firstFace;
      for (const surface of surfaces) {
        const shown =
          definition.primitives[primitives.indexOf(surface)].extensions?.[NAME]?.channels;
        if (shown) this.show(surface, maps, shown, record);
        record += (FACE_TEXELS * cornerCount(surface.geometry)) / 3;
      }
    } catch (error) {
      if (!(error instanceof decoder.UnsuitableError)) throw error;
      console.warn(
        `${NAME}: mesh "${definition.name ?? index}" shows its fallback. ${error.message}`,
      );
    }
    return loaded;
  }

  private show(surface: Mesh, maps: KernelMaps, shown: Shown, firstRecord: number) {
    const fallback = surface.material as Material;
    surface.geometry = withRecords(surface.geometry, firstRecord, FACE_TEXELS);
    if ("colour" in shown) surface.geometry.deleteAttribute("color");
    surface.material = maps.replace(fallback, shown);
    this.parser.associations.set(surface.material, this.parser.associations.get(fallback) ?? {});
    if ("alpha" in shown && fallback.alphaTest > 0) {
      this.shadows.set(surface.geometry, {
        customDepthMaterial: maps.feed(new MeshDepthMaterial(), shown, true),
        customDistanceMaterial: maps.feed(new MeshDistanceMaterial(), shown, true),
      });
    }
  }

  async afterRoot(gltf: GLTF): Promise<void> {
    if (this.maps.length) gltf.userData.hktex = this.maps;
    for (const scene of gltf.scenes) {
      scene.traverse((object: Object3D) =>
        Object.assign(object, this.shadows.get((object as Mesh).geometry)),
      );
    }
  }
}
