// Add our code to the shader of one of three.js's materials, and keep a page's own hooks working.

import type { Material, WebGLProgramParametersWithUniforms } from "three";

export type Shader = WebGLProgramParametersWithUniforms;
type Hook = Material["onBeforeCompile"];

export interface ShaderPatch {
  inject(material: Material, shader: Shader): void;
  /** Returns text that differs wherever the injected code does. */
  key(material: Material): string;
  /** Free the video memory. It is filled again if a material still draws. */
  dispose(): void;
}

const patchesOf = new WeakMap<Material, ShaderPatch[]>();

export const patchesOn = (material: Material) => patchesOf.get(material) ?? [];

function takeHooks(material: Material, patches: ShaderPatch[]) {
  const combined = (pageHook?: Hook): Hook => {
    return (shader, renderer) => {
      for (const patch of patches) patch.inject(material, shader);
      pageHook?.call(material, shader, renderer);
    };
  };
  let hook = combined(material.onBeforeCompile);
  let hookText = String(material.onBeforeCompile);
  const key = () => patches.map((patch) => patch.key(material)).join() + hookText;
  let wholeKey = key;
  // A page sets these two as on any material, and its own then run after ours.
  Object.defineProperties(material, {
    onBeforeCompile: {
      configurable: true,
      get: () => hook,
      set(pageHook: Hook) {
        hook = combined(pageHook);
        hookText = String(pageHook);
      },
    },
    customProgramCacheKey: {
      configurable: true,
      get: () => wholeKey,
      set(pageKey: () => string) {
        wholeKey = () => key() + pageKey.call(material);
      },
    },
    clone: {
      configurable: true,
      writable: true,
      value: () => patches.reduce(applyPatch, Object.getPrototypeOf(material).clone.call(material)),
    },
  });
}

/** Change a material, and any clone made of it later, in place. */
export function applyPatch<Patched extends Material>(
  material: Patched,
  patch: ShaderPatch,
): Patched {
  if (!patchesOf.has(material)) {
    patchesOf.set(material, []);
    takeHooks(material, patchesOn(material));
  }
  patchesOn(material).push(patch);
  material.addEventListener("dispose", () => patch.dispose());
  material.needsUpdate = true;
  return material;
}
