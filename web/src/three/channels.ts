/** What a channel stands in for in three.js's materials. */
export interface Input {
  /** The shader's variable. */
  uniform: string;
  /** The material's factor, if it has one of this name. */
  factor?: string;
  /** The material's map, and the macro that switches it on. */
  map: string;
  macro?: string;
  /** three.js's value for our 1. */
  unit?: number;
}

function input(factor: string, more: Partial<Input> = {}): Input {
  const map = more.map ?? `${factor}Map`;
  const words = map.replace(/Map$/, "").replace(/[A-Z]/g, "_$&").toUpperCase();
  return { uniform: factor, factor, map, macro: `USE_${words}MAP`, ...more };
}

export const INPUTS: Record<string, Input> = {
  colour: input("color", { uniform: "diffuse", map: "map", macro: "USE_MAP" }),
  alpha: input("opacity", { map: "alphaMap" }),
  roughness: input("roughness"),
  metallic: input("metalness"),
  emission: input("emissive"),
  specular: input("specularIntensity", { unit: 2 }),
  specular_colour: input("specularColor"),
  transmission: input("transmission"),
  thickness: input("thickness"),
  coat: input("clearcoat"),
  coat_roughness: input("clearcoatRoughness"),
  sheen_colour: input("sheenColor"),
  sheen_roughness: input("sheenRoughness"),
  iridescence: input("iridescence"),
  occlusion: { uniform: "hktexOcclusion", map: "aoMap" },
  normal: { uniform: "hktexNormal", map: "normalMap" },
  coat_normal: { uniform: "hktexCoatNormal", map: "clearcoatNormalMap" },
};
