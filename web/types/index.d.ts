// All that `hktex-three` promises. conformance.ts holds the code to it.

import type { DataArrayTexture, Group, Material, Mesh } from "three";
import type { GLTF, GLTFLoaderPlugin, GLTFParser } from "three/addons/loaders/GLTFLoader.js";
import type { Header, Layout, Region, Surface, Table, Triangles } from "./records.js";

export { HKTexError, UnsuitableError } from "./errors.js";
export type { Header, Triangles };

export interface HKTexOptions {
  /**
   * With false, a load ends as soon as the fallback can be shown, and the kernels follow.
   * `gltf.userData.hktexReady` is a promise of that.
   */
  wait?: boolean;
}

/**
 * Shows the kernels of a GLB that `hktex convert` made:
 *
 *     gltfLoader.register((parser) => new HKTexPlugin(parser));
 *
 * Afterwards `gltf.userData.hktex` lists each mesh's `KernelMaps`.
 */
export class HKTexPlugin implements GLTFLoaderPlugin {
  readonly name: "HKTEX_kernels";
  constructor(parser: GLTFParser, options?: HKTexOptions);
  beforeRoot(): Promise<void>;
  loadMesh(index: number): Promise<Group | Mesh> | null;
  afterRoot(gltf: GLTF): Promise<void>;
}

/** A file's baked light, in `gltf.userData.hktexLight`. A page may set the first two at any time. */
export interface BakedLight {
  /** With false, the page's own lights and environment light the file as any other. */
  enabled: boolean;
  intensity: number;
  /** For `renderer.toneMappingExposure`. */
  readonly exposure: number;
  /** Blender's name for its tone mapping, such as "AgX" or "Standard". */
  readonly viewTransform: string;
  /** The scene's camera, in the file's space. `yfov` is in radians. */
  readonly camera?: { position: number[]; direction: number[]; yfov?: number };
}

/** One mesh's kernels in video memory. The meshes of a file share one texture. */
export interface KernelMaps {
  readonly kernels: number;
  /** This mesh's share of the tables. */
  readonly videoBytes: number;
  /** @deprecated These are the shader's own, and may change. */
  readonly uniforms: { hktexTables: { value: DataArrayTexture }; hktexRowBits: { value: number } };
  /** Free the video memory. It is filled again if a material still draws. */
  dispose(): void;
  /** Change a material, and any clone made of it later, so that it shows these channels. */
  feed<Fed extends Material>(
    material: Fed,
    shown: Record<string, number>,
    forShadow?: boolean,
  ): Fed;
  /** Returns a copy of a fallback material that shows the kernels. */
  replace(fallback: Material, shown: Record<string, number>): Material;
}

/** A .hktex file of the local model, on its mesh. */
export class KernelTexture {
  /** `mesh` is needed unless the file holds its own. The hash of its `positions` saves time. */
  constructor(data: Uint8Array, mesh?: Triangles, positions?: string);
  readonly header: Header;
  /** Every channel at the second and third barycentrics of a face. Vectors are in the face's frame. */
  sample(face: number, second: number, third: number): Float64Array;

  /** @deprecated Use `sample`. */
  readonly surface: Surface;
  /** @deprecated Use `sample`. */
  readonly carriers: Surface;
  /** @deprecated Use `sample`. */
  readonly bases: Float32Array;
  /** @deprecated Use `sample`. */
  readonly baseRows: Int32Array;
  /** @deprecated Use `sample`. */
  readonly table: Table;
  /** @deprecated Use `sample`. */
  readonly layout: Layout;
  /** @deprecated Use `sample`. Returns the region that a face shows, and writes its corners there. */
  regionOf(face: number, places: Float64Array): number;
  /** @deprecated Use `sample`. Writes the values as they were fitted, at a point inside a region. */
  fittedAt(region: Region, x: number, y: number, values: Float64Array): void;
}
