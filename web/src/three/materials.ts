// Let three.js's own materials take their inputs from kernels.

import type { Material, MeshPhysicalMaterial } from "three";
import { toLinear } from "../tables/colour.js";
import { isNormal, isSrgb, type Slots } from "../tables/slots.js";
import { INPUTS } from "./channels.js";
import { isOwnMap, type Term, withMapsOfMeans } from "./fallback.js";
import { applyPatch, patchesOn, type Shader, type ShaderPatch } from "./patches.js";
import { fragment, glslFloat, vertex } from "./shader.js";
import type { Store } from "./store.js";

const MAIN = "void main() {";
const MARK = "hktexTables";

export const hasKernels = (material: Material) =>
  patchesOn(material).some((patch) => patch instanceof KernelPatch);
const isShadow = (material: Material) => /Depth|Distance/.test(material.type);

const OCCLUDE = `
hktexOcclusion = 1.0 + hktexStrengths.z * (hktexOcclusion - 1.0);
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
const lean = (normal: string, vector: string) => `
#ifdef DOUBLE_SIDED
  ${normal} = hktexLeaning(${normal}, ${vector} * faceDirection, -vViewPosition);
#else
  ${normal} = hktexLeaning(${normal}, ${vector}, -vViewPosition);
#endif`;
// What follows one of three.js's chunks, for the channels that have no uniform there.
const AFTER_CHUNKS: Record<string, [chunk: string, code: string]> = {
  occlusion: ["aomap_fragment", OCCLUDE],
  normal: ["normal_fragment_maps", lean("normal", "hktexNormal * hktexStrengths.x")],
  coat_normal: [
    "clearcoat_normal_fragment_maps",
    `#ifdef USE_CLEARCOAT${lean("clearcoatNormal", "hktexCoatNormal * hktexStrengths.y")}\n#endif`,
  ],
};

/** Returns a local of `main` that hides the material's uniform of the same name. */
function declaration({ name, first, width, low, high }: Slots, bit: number, term: number): string {
  const { uniform, factor } = INPUTS[name];
  const type = width === 1 ? "float" : "vec3";
  const slots = Array.from(
    { length: width },
    (_, i) => `hktex${(first + i) >> 2}[${(first + i) & 3}]`,
  );
  const has = `(hktexMask & ${bit}u) != 0u`;
  if (isNormal(name)) return `vec3 ${uniform} = ${has} ? vec3(${slots}) : vec3(0.0);`;
  let value = `${glslFloat(low)} + ${glslFloat(high - low)} * clamp(${type}(${slots}), 0.0, 1.0)`;
  if (isSrgb(name)) value = `hktexLinear(${value})`;
  // The colour has been filtered in linear light, as a part of the brightest.
  if (name === "colour") value = `${glslFloat(toLinear(high))} * hktex0.rgb`;
  const mean = `hktexTerms[${term}].${width === 1 ? "x" : "xyz"}`;
  const either = `(${has} ? hktexTerms[${term}].w * (${value}) : ${mean})`;
  return `${type} ${uniform} = ${factor ? `${uniform} * ` : ""}${either};`;
}

/** What the kernels give one material. */
export class KernelPatch implements ShaderPatch {
  private terms: Record<string, Term>;
  /** The terms go into a uniform, so that materials with the same channels share one program. */
  private numbers: Float32Array;
  private locals: string;
  private shaderStart: string;

  constructor(
    private store: Store,
    terms: Record<string, Term>,
  ) {
    const used = store.layout.filter(({ name }) => name in terms);
    this.terms = Object.fromEntries(used.map(({ name }) => [name, terms[name]]));
    const lines = used.map((slots, term) =>
      declaration(slots, 1 << store.layout.indexOf(slots), term),
    );
    const numbers = Object.values(this.terms).flatMap(
      ({ mean: [red, green = 0, blue = 0], scale }) => [red, green, blue, scale],
    );
    this.numbers = new Float32Array([...numbers, 0, 0, 0, 0]);
    this.locals = lines.join("\n");
    this.shaderStart = fragment(store.layout, used);
  }

  /** Give another material those channels whose maps it was handed. A shadow needs only the alpha. */
  passOn(material: Material) {
    const names = isShadow(material) ? ["alpha"] : this.replaced(material);
    const terms = names.map((name) => [name, this.terms[name]]);
    applyPatch(material, new KernelPatch(this.store, Object.fromEntries(terms)));
  }

  /** Returns the channels whose maps are still the fallback's. A page's own map multiplies the kernels. */
  private replaced(material: Material): string[] {
    const maps = material as unknown as Record<string, unknown>;
    return Object.keys(this.terms).filter((name) => isOwnMap(maps[INPUTS[name].map]));
  }

  inject(material: Material, shader: Shader) {
    // A page's hook may call the one that it has replaced.
    if (shader.fragmentShader.includes(MARK)) return;
    // Addresses and places need 32 bits, whatever the renderer or the material has asked for.
    shader.precision = "highp";
    const strengths = {
      get value() {
        const own = material as MeshPhysicalMaterial;
        return [own.normalScale?.x ?? 1, own.clearcoatNormalScale?.x ?? 1, own.aoMapIntensity ?? 1];
      },
    };
    Object.assign(shader.uniforms, this.store.uniforms, {
      hktexStrengths: strengths,
      hktexTerms: { value: this.numbers },
    });
    shader.vertexShader = shader.vertexShader.replace(MAIN, vertex("colour" in this.terms));

    // A shadow's shader has no opacity of its own.
    const locals = isShadow(material) ? this.locals.replace("opacity * ", "") : this.locals;
    let source = shader.fragmentShader.replace(MAIN, () => this.shaderStart + locals);
    const replaced = this.replaced(material);
    for (const name of Object.keys(this.terms)) {
      const [chunk, code] = AFTER_CHUNKS[name] ?? [];
      // The chunk itself would read the fallback's map.
      const isLeftOut = replaced.includes(name);
      if (chunk)
        source = source.replace(`#include <${chunk}>`, `${isLeftOut ? "" : "$&"}\n${code}`);
    }
    if (isShadow(material))
      source = source.replace("#include <alphamap_fragment>", "$&\ndiffuseColor.a = opacity;");
    const macros = replaced.map((name) => INPUTS[name].macro).filter(Boolean);
    shader.fragmentShader = macros.map((macro) => `#undef ${macro}\n`).join("") + source;
  }

  key(material: Material): string {
    return `${this.locals}${this.shaderStart.length}${this.replaced(material)}`;
  }

  dispose() {
    this.store.dispose();
  }
}

/** One mesh's kernels in video memory. The meshes of a file share one texture. */
export class KernelMaps {
  readonly uniforms;

  constructor(
    private store: Store,
    readonly kernels: number,
    /** This mesh's share of the tables. */
    readonly videoBytes: number,
  ) {
    this.uniforms = store.uniforms;
  }

  /** Free the video memory. It is filled again if a material still draws. */
  dispose() {
    this.store.dispose();
  }

  /** Change a material, and any clone made of it later, so that it shows these channels. */
  feed<Fed extends Material>(material: Fed, shown: Record<string, number>, forShadow = false): Fed {
    const names = Object.keys(shown).filter(
      (name) => name in INPUTS && (!forShadow || name === "alpha"),
    );
    const terms = names.map((name) => [
      name,
      { scale: shown[name] * (INPUTS[name].unit ?? 1), mean: [1] },
    ]);
    return applyPatch(material, new KernelPatch(this.store, Object.fromEntries(terms)));
  }

  /** Returns a copy of a fallback material that shows the kernels. */
  replace(fallback: Material, shown: Record<string, number>): Material {
    const material = fallback.clone();
    return applyPatch(material, new KernelPatch(this.store, withMapsOfMeans(material, shown)));
  }
}
