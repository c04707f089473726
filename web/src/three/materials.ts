// Let three.js's own materials take their inputs from kernels.

import {
  DataTexture,
  FloatType,
  type Material,
  type MeshStandardMaterial,
  RedIntegerFormat,
  RGBAFormat,
  UnsignedIntType,
} from "three";
import { ROW_BITS } from "./addressing.js";
import { INPUTS, isSrgb } from "./channels.js";
import { fragment, VERTEX } from "./shader.js";
import type { Tables } from "./tables.js";

/** The channels that a primitive shows, and the factor on each. */
export type Shown = Record<string, number>;

const MAIN = "void main() {";
const MASK_CUTOFF = 0.5;

const OCCLUDE = `
reflectedLight.indirectDiffuse *= hktexOcclusion;
#ifdef USE_CLEARCOAT
  clearcoatSpecularIndirect *= hktexOcclusion;
#endif
#ifdef USE_SHEEN
  sheenSpecularIndirect *= hktexOcclusion;
#endif
#if defined(USE_ENVMAP) && defined(STANDARD)
  reflectedLight.indirectSpecular *= computeSpecularOcclusion(saturate(dot(geometryNormal, geometryViewDir)), hktexOcclusion, material.roughness);
#endif`;
const lean = (normal: string, channel: string) => `
#ifdef DOUBLE_SIDED
  ${channel} *= faceDirection;
#endif
${normal} = hktexLeaning(${normal}, ${channel}, -vViewPosition);`;
// What follows one of three.js's chunks, for the channels that have no uniform there.
const AFTER_CHUNKS = new Map([
  ["occlusion", ["aomap_fragment", OCCLUDE]],
  ["normal", ["normal_fragment_maps", lean("normal", "hktexNormal")]],
  [
    "coat_normal",
    [
      "clearcoat_normal_fragment_maps",
      `#ifdef USE_CLEARCOAT${lean("clearcoatNormal", "hktexCoatNormal")}\n#endif`,
    ],
  ],
]);

/** One mesh's kernels in video memory. */
export class KernelMaps {
  readonly uniforms;
  readonly kernels: number;
  readonly videoBytes: number;
  private header;
  private stride;

  constructor({ header, geometry, lists, values, stride, cell }: Tables) {
    const row = 2 ** ROW_BITS;
    const textures = [
      new DataTexture(geometry, row, geometry.length / 4 / row, RGBAFormat, FloatType),
      new DataTexture(lists, row, lists.length / row, RedIntegerFormat, UnsignedIntType),
      new DataTexture(values, row, values.length / 4 / row, RGBAFormat, FloatType),
    ];
    textures[2].internalFormat = "RGBA16F";
    const [hktexGeometry, hktexLists, hktexValues] = textures.map((value) => {
      value.needsUpdate = true;
      return { value };
    });
    this.uniforms = { hktexGeometry, hktexLists, hktexValues, hktexCell: { value: cell } };
    this.header = header;
    this.stride = stride;
    this.kernels = header.kernels;
    this.videoBytes = geometry.byteLength + lists.byteLength + values.byteLength / 2;
  }

  /** Free the video memory. It is filled again if a material still draws. */
  dispose() {
    for (const { value } of Object.values(this.uniforms))
      if (value instanceof DataTexture) value.dispose();
  }

  /** Locals in `main` that hide the material's uniforms of the same names. */
  private inputs(shown: Shown, isShadow: boolean) {
    const texels = new Set<number>();
    const lines = new Map<string, string>();
    let column = 0;
    this.header.channels.forEach(([name, width], index) => {
      const columns = Array.from({ length: width }, () => column++);
      const input = INPUTS.get(name);
      const isVector = index >= this.header.channels.length - this.header.vectors;
      const suits =
        isVector === name.endsWith("normal") && width === (isVector ? 2 : isSrgb(name) ? 3 : 1);
      if (!input || !suits || !Number.isFinite(shown[name]) || (isShadow && name !== "alpha"))
        return;
      for (const each of columns) texels.add(each >> 2);
      const type = width === 1 ? "float" : `vec${width}`;
      const fitted = `clamp(${type}(${columns.map((each) => `hktex${each >> 2}[${each & 3}]`)}), ${isVector ? -1 : 0}.0, 1.0)`;
      const [low, high] = (this.header.ranges[name] ?? [0, 1]).map(Number);
      const ranged = `(${low.toExponential(6)} + ${(high - low).toExponential(6)} * ${fitted})`;
      const tint =
        (name === "colour" || name === "alpha") && !isShadow ? `${input.uniform} * ` : "";
      const scale = (shown[name] * (input.unit ?? 1)).toExponential(6);
      lines.set(
        name,
        `${type} ${input.uniform} = ${tint}${scale} * ${isSrgb(name) ? "hktexLinear" : ""}${ranged};`,
      );
    });
    return { texels: [...texels], lines };
  }

  /** Change a material, and any clone made of it later, in place. */
  feed<Fed extends Material>(material: Fed, shown: Shown, isShadow = false): Fed {
    const { texels, lines } = this.inputs(shown, isShadow);
    const main = fragment(texels, this.stride) + [...lines.values()].join("\n");
    material.onBeforeCompile = (shader) => {
      Object.assign(shader.uniforms, this.uniforms);
      shader.vertexShader = shader.vertexShader.replace(MAIN, VERTEX);
      let source = shader.fragmentShader.replace(MAIN, main);
      const append = (chunk: string, code: string) => {
        source = source.replace(`#include <${chunk}>`, `$&\n${code}`);
      };
      for (const [name, [chunk, code]] of AFTER_CHUNKS) if (lines.has(name)) append(chunk, code);
      if (isShadow && lines.has("alpha")) append("alphamap_fragment", "diffuseColor.a = opacity;");
      shader.fragmentShader = source;
    };
    material.customProgramCacheKey = () => main;
    material.clone = () =>
      this.feed(Object.getPrototypeOf(material).clone.call(material), shown, isShadow);
    material.addEventListener("dispose", () => this.dispose());
    return material;
  }

  /** A copy of a fallback material that shows the kernels. */
  replace(fallback: Material, shown: Shown): Material {
    const material = fallback.clone() as MeshStandardMaterial;
    for (const name of Object.keys(shown)) {
      const map = INPUTS.get(name)?.map;
      if (map && map in material) Object.assign(material, { [map]: null });
    }
    if ("colour" in shown) {
      material.color.set(0xffffff);
      material.vertexColors = false;
    }
    if ("alpha" in shown) {
      material.opacity = 1;
      material.alphaTest &&= MASK_CUTOFF;
    }
    return this.feed(material, shown);
  }
}
