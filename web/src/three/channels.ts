/**
 * The uniform of three.js's materials that each channel stands in for, and the material's property
 * with the map that it replaces.
 */
export const INPUTS = new Map<string, { uniform: string; map: string; unit?: number }>([
  ["colour", { uniform: "diffuse", map: "map" }],
  ["alpha", { uniform: "opacity", map: "alphaMap" }],
  ["roughness", { uniform: "roughness", map: "roughnessMap" }],
  ["metallic", { uniform: "metalness", map: "metalnessMap" }],
  ["emission", { uniform: "emissive", map: "emissiveMap" }],
  ["occlusion", { uniform: "hktexOcclusion", map: "aoMap" }],
  ["specular", { uniform: "specularIntensity", map: "specularIntensityMap", unit: 2 }],
  ["specular_colour", { uniform: "specularColor", map: "specularColorMap" }],
  ["transmission", { uniform: "transmission", map: "transmissionMap" }],
  ["thickness", { uniform: "thickness", map: "thicknessMap" }],
  ["coat", { uniform: "clearcoat", map: "clearcoatMap" }],
  ["coat_roughness", { uniform: "clearcoatRoughness", map: "clearcoatRoughnessMap" }],
  ["sheen_colour", { uniform: "sheenColor", map: "sheenColorMap" }],
  ["sheen_roughness", { uniform: "sheenRoughness", map: "sheenRoughnessMap" }],
  ["iridescence", { uniform: "iridescence", map: "iridescenceMap" }],
  ["normal", { uniform: "hktexNormal", map: "normalMap" }],
  ["coat_normal", { uniform: "hktexCoatNormal", map: "clearcoatNormalMap" }],
]);

export const isSrgb = (name: string) => name === "emission" || name.includes("colour");
