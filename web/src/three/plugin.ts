import type { Group, Material, Mesh, MeshBasicMaterial } from "three";
import type { GLTF, GLTFLoaderPlugin, GLTFParser } from "three/addons/loaders/GLTFLoader.js";
import type { HKTexOptions } from "../../types/index.js";
import type { Header } from "../decoder/container.js";
import { LIGHT } from "../tables/light.js";
import { slotsFor } from "../tables/slots.js";
import type { Block } from "./block.js";
import { guardDraco } from "./draco.js";
import { type Shown, withMapsOfMeans } from "./fallback.js";
import { addPlaces, jointTriangles, sibling } from "./geometry.js";
import { SceneLight } from "./light.js";
import { KernelMaps, KernelPatch } from "./materials.js";
import { applyPatch } from "./patches.js";
import { beforeRender, registerMaps } from "./shared-maps.js";
import { Store } from "./store.js";
import { decoder, workers } from "./workers.js";

const NAME = "HKTEX_kernels";
const MESHOPT = "EXT_meshopt_compression";

/** One mesh with kernels, as it was loaded. */
interface Loaded {
  root: Group | Mesh;
  surfaces: Mesh[];
  /** For each surface, the channels that it shows, if any. */
  shown: (Shown | undefined)[];
  /** Nothing, if the kernels do not suit the mesh. */
  block: Promise<Block | undefined>;
}

/** The loader's plugin. types/index.d.ts says how a page uses it. */
export class HKTexPlugin implements GLTFLoaderPlugin {
  readonly name = NAME;
  private maps: KernelMaps[] = [];
  private headers = new Map<number, Header>();
  private meshes?: Promise<Map<number, Loaded>>;
  private ready = Promise.resolve();

  constructor(
    private parser: GLTFParser,
    private options: HKTexOptions = {},
  ) {}

  async beforeRoot(): Promise<void> {
    const { json, options } = this.parser;
    if (json.asset.generator !== "hktex" && !json.extensionsUsed?.includes(NAME)) return;
    guardDraco(this.parser);
    await decoder.checkClaims(this.parser);
    // Long animations are stored with meshopt, and a page need not know that beforehand.
    if (json.extensionsUsed?.includes(MESHOPT)) {
      options.meshoptDecoder ??= (
        await import("three/addons/libs/meshopt_decoder.module.js")
      ).MeshoptDecoder;
    }
  }

  loadMesh(index: number): Promise<Group | Mesh> | null {
    if (!this.parser.json.meshes[index].extensions?.[NAME]) return null;
    this.meshes ??= this.loadAll();
    return this.meshes.then(async (meshes) => {
      if (this.options.wait !== false) await this.ready;
      return (meshes.get(index) as Loaded).root;
    });
  }

  /** Returns nothing, with a warning, for kernels that are sound but cannot be shown. */
  private passOver(index: number, error: unknown): undefined {
    if (!(error instanceof decoder.UnsuitableError)) throw error;
    const name = this.parser.json.meshes[index].name ?? index;
    console.warn(`${NAME}: mesh "${name}" shows its fallback. ${error.message}`);
  }

  private async bytesOf(index: number): Promise<Uint8Array> {
    const { bufferView } = this.parser.json.meshes[index].extensions[NAME];
    return new Uint8Array(await this.parser.getDependency("bufferView", bufferView));
  }

  private async loadOne(index: number, store: Store): Promise<Loaded> {
    const { parser } = this;
    const definition = parser.json.meshes[index];
    const { faces, positions } = definition.extensions[NAME];
    const [root, data, order] = await Promise.all([
      parser.loadMesh(index),
      this.bytesOf(index),
      faces === undefined ? undefined : parser.getDependency("accessor", faces),
    ]);
    const primitives = ((root as Group).isGroup ? root.children : [root]) as Mesh[];
    const surfaces = primitives.filter((mesh) => mesh.isMesh && mesh.geometry.attributes.position);
    const shown = surfaces.map(
      (surface) => definition.primitives[primitives.indexOf(surface)].extensions?.[NAME]?.channels,
    );
    if (!this.headers.has(index))
      return { root, surfaces, shown: [], block: Promise.resolve(undefined) };
    // Meshes of one shape share a geometry, but not their kernels.
    for (const surface of surfaces) surface.geometry = sibling(surface.geometry);
    const triangles = jointTriangles(surfaces.map(({ geometry }) => geometry));
    const request = { ...triangles, data, faces: order?.array, positions, layout: store.layout };
    const block = (workers.run(request) as Promise<Block>).catch((error) =>
      this.passOver(index, error),
    );
    // It is awaited once all meshes are loaded.
    block.catch(() => {});
    return { root, surfaces, shown, block };
  }

  /** Load every mesh that has kernels. Any two may share a material, so they share their tables. */
  private async loadAll(): Promise<Map<number, Loaded>> {
    const definitions: { extensions?: object; primitives: object[] }[] = this.parser.json.meshes;
    const indices = [...definitions.keys()].filter(
      (index) => NAME in (definitions[index].extensions ?? {}),
    );
    const names = new Set<string>();
    for (const index of indices) {
      try {
        this.headers.set(index, decoder.unpack(await this.bytesOf(index)).header);
      } catch (error) {
        this.passOver(index, error);
      }
      for (const { extensions } of this.parser.json.meshes[index].primitives)
        for (const name of Object.keys(extensions?.[NAME]?.channels ?? {})) names.add(name);
    }
    const store = new Store(slotsFor([...this.headers.values()], names));
    const loaded = await Promise.all(indices.map((index) => this.loadOne(index, store)));
    const meshes = new Map(indices.map((index, number) => [index, loaded[number]]));
    feedMaterials(loaded, store);
    this.ready = this.show(meshes, store);
    // A page that does not wait learns of a failure from `hktexReady`, if it asks.
    this.ready.catch(() => {});
    return meshes;
  }

  private async show(meshes: Map<number, Loaded>, store: Store) {
    const blocks = await Promise.all([...meshes.values()].map(({ block }) => block));
    const suited = [...meshes].filter((_, number) => blocks[number]);
    const own = blocks.filter((block) => block !== undefined);
    store.fill(own).forEach(({ firstPanel, bytes }, number) => {
      const [index, { surfaces, shown }] = suited[number];
      surfaces.forEach(({ geometry }, primitive) => {
        if (shown[primitive]) addPlaces(geometry, own[number].primitives[primitive], firstPanel);
      });
      this.maps.push(new KernelMaps(store, this.headers.get(index)?.kernels ?? 0, bytes));
    });
  }

  async afterRoot(gltf: GLTF): Promise<void> {
    for (const scene of this.meshes ? gltf.scenes : [])
      scene.traverse((object) => {
        if ((object as Mesh).isMesh) object.onBeforeRender = beforeRender;
      });
    if (this.maps.length || (this.meshes && this.options.wait === false))
      gltf.userData.hktex = this.maps;
    let { ready } = this;
    if (this.parser.json.extensions?.[LIGHT]) {
      const light = new SceneLight(this.parser);
      gltf.userData.hktexLight = light.settings;
      // The light splits the vertices that the kernels have split.
      ready = ready.then(() => light.show());
      ready.catch(() => {});
    }
    if (this.options.wait === false) gltf.userData.hktexReady = ready;
    else await ready;
  }
}

/** Let each material show the channels of all its primitives. Until they have places, it falls back. */
function feedMaterials(meshes: Loaded[], store: Store) {
  const channels = new Map<Material, Shown>();
  for (const { surfaces, shown } of meshes) {
    surfaces.forEach(({ material }, primitive) => {
      const own = material as Material;
      if (shown[primitive]) channels.set(own, { ...channels.get(own), ...shown[primitive] });
    });
  }
  for (const [material, shown] of channels) {
    const held = Object.entries(shown).filter(([name]) =>
      store.layout.some((slots) => slots.name === name),
    );
    const patch = new KernelPatch(store, withMapsOfMeans(material, Object.fromEntries(held)));
    registerMaps(applyPatch(material as MeshBasicMaterial, patch), patch);
  }
}
