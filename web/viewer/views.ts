// Show one input of every material in place of the lit picture.

import type { Material, Mesh, Object3D } from "three";

const SHOWN = {
  Colour: "linearToOutputTexel(vec4(diffuseColor.rgb, 1.0)).rgb",
  Alpha: "vec3(diffuseColor.a)",
  Roughness: "vec3(roughnessFactor)",
  Metallic: "vec3(metalnessFactor)",
  Normal: "normal * 0.5 + 0.5",
  Emission: "linearToOutputTexel(vec4(totalEmissiveRadiance, 1.0)).rgb",
  Kernels: "linearToOutputTexel(vec4(diffuseColor.rgb, 1.0)).rgb",
};
export type View = "Lit" | keyof typeof SHOWN;
export const VIEWS = ["Lit", ...Object.keys(SHOWN)] as View[];

const litMaterials = new WeakMap<Mesh, Material>();

/** Returns the plugin's shader with each kernel drawn as a ring of its own colour, on black. */
function withOutlines(shader: string): string {
  const rings = `alphas = step(abs(alphas - 0.4), vec4(0.08));
    colours += outerProduct(alphas, fract(vec3(0.113, 0.271, 0.419) * float(record)));`;
  return shader.replace(/colours ?\+=[^;]*;/, rings).replace(/base0\[i\] ?\+/, "");
}

function variant(lit: Material, view: keyof typeof SHOWN): Material {
  const material = lit.clone();
  const { onBeforeCompile } = material;
  const key = material.customProgramCacheKey() + view;
  // An unlit material has nothing but its colour.
  const value = "roughness" in lit || view === "Alpha" ? SHOWN[view] : SHOWN.Colour;
  material.onBeforeCompile = (shader, renderer) => {
    onBeforeCompile(shader, renderer);
    const source = shader.fragmentShader.replace(
      "#include <dithering_fragment>",
      `gl_FragColor = vec4(${value}, 1.0);`,
    );
    shader.fragmentShader = view === "Kernels" ? withOutlines(source) : source;
  };
  material.customProgramCacheKey = () => key;
  return material;
}

export function showView(root: Object3D, view: View) {
  root.traverse((object) => {
    const mesh = object as Mesh;
    if (!mesh.isMesh) return;
    const lit = litMaterials.get(mesh) ?? (mesh.material as Material);
    litMaterials.set(mesh, lit);
    mesh.material = view === "Lit" ? lit : variant(lit, view);
  });
}
