// Let baked light take the place of all diffuse light in three.js's standard materials.

import type { DataTexture, Material } from "three";
import type { BakedLight } from "../../types/index.js";
import { GAMMA, MOST_SHARE } from "../tables/light.js";
import type { Shader, ShaderPatch } from "./patches.js";

/** Where a mesh has its light: in a map, in one probe's bytes, or in an attribute of its instances. */
export interface LightSource {
  map?: DataTexture;
  probe?: number[];
}

const MAIN = "void main() {";
const TOTAL = "vec3 totalDiffuse";

// Each gives the declarations and the code of the vertex shader, and then those of the fragment's.
const FROM_MAP = [
  "attribute vec2 hktexLightUv; centroid varying vec2 vHktexLightUv;",
  "vHktexLightUv = hktexLightUv;",
  "uniform sampler2D hktexLightMap; centroid varying vec2 vHktexLightUv;",
  "hktexDecodeLight(texture2D(hktexLightMap, vHktexLightUv).rgb)",
];
const PROBED = `hktexDecodeLight(vHktexProbe / 255.0) *
  max(1.0 + dot((vHktexSlope - 128.0) / 64.0, (vec4(normal, 0.0) * viewMatrix).xyz), 0.0)`;
const fromProbe = (qualifier: string) => [
  `${qualifier} vec3 hktexProbe; ${qualifier} vec3 hktexSlope; varying vec3 vHktexProbe, vHktexSlope;`,
  "vHktexProbe = hktexProbe; vHktexSlope = hktexSlope;",
  "varying vec3 vHktexProbe, vHktexSlope;",
  PROBED,
];

const DECODING = `
// The knee times the intensity, and whether the light is on.
uniform vec2 hktexLight;
vec3 hktexDecodeLight(vec3 encoded) {
  vec3 share = min(pow(encoded, vec3(${GAMMA})), ${MOST_SHARE});
  return hktexLight.x * share / (1.0 - share);
}
`;

const REPLACING = `
  reflectedLight.directDiffuse = vec3(0.0);
  reflectedLight.indirectDiffuse = hktexBaked * diffuseColor.rgb;
  #ifdef USE_ENVMAP
    reflectedLight.indirectDiffuse *= 1.0 - metalnessFactor;
    // The bake knows how much of the environment reaches this point.
    reflectedLight.indirectSpecular *= saturate(PI * length(hktexBaked) / (length(iblIrradiance) + 1e-6));
  #endif
`;

export class LightPatch implements ShaderPatch {
  private code: string[];

  constructor(
    private settings: BakedLight,
    private knee: number,
    private source: LightSource,
  ) {
    this.code = source.map ? FROM_MAP : fromProbe(source.probe ? "uniform" : "attribute");
  }

  inject(_: Material, shader: Shader) {
    if (shader.fragmentShader.includes("hktexBaked") || !shader.fragmentShader.includes(TOTAL))
      return;
    const { settings, knee, source } = this;
    Object.assign(shader.uniforms, {
      hktexLight: {
        get value() {
          return [knee * settings.intensity, Number(settings.enabled)];
        },
      },
      hktexLightMap: { value: source.map },
      hktexProbe: { value: source.probe?.slice(0, 3) },
      hktexSlope: { value: source.probe?.slice(3) },
    });
    const [vertexHead, vertexBody, fragmentHead, light] = this.code;
    shader.precision = "highp";
    shader.vertexShader = shader.vertexShader.replace(MAIN, `${vertexHead}\n$&\n${vertexBody}`);
    shader.fragmentShader = shader.fragmentShader
      .replace(MAIN, `${fragmentHead}${DECODING}$&`)
      .replace(TOTAL, `if (hktexLight.y > 0.5) {\nvec3 hktexBaked = ${light};${REPLACING}}\n$&`);
  }

  key(): string {
    return this.code[0];
  }

  dispose() {
    this.source.map?.dispose();
  }
}
