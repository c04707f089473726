// What pages do to a loaded model. Each is done to a source and to its conversion, which must agree.

import * as THREE from "three";
import { GLTFExporter } from "three/addons/exporters/GLTFExporter.js";
import { GLTFLoader } from "three/addons/loaders/GLTFLoader.js";
import { mergeGeometries } from "three/addons/utils/BufferGeometryUtils.js";

/** Show one object in place of the two meshes that share a material. */
function replace({ root, left, right }, object) {
  left.visible = right.visible = false;
  root.add(object);
}

export const ACTIONS = {
  factors({ left }) {
    Object.assign(left.material, { roughness: 0.4, metalness: 0.2 });
    left.material.color.set(0xffc080);
    left.material.normalScale.multiplyScalar(0.3);
  },
  clonedMaterial({ left, right }) {
    right.material = left.material.clone();
    right.material.color.set(0x8080ff);
  },
  movedGeometry({ left, right }) {
    left.geometry.center();
    right.geometry = right.geometry.toNonIndexed().rotateZ(0.5).scale(0.7, 0.7, 0.7);
  },
  merged(model) {
    const { left, right } = model;
    const parts = [left, right].map(({ geometry, matrix }) =>
      geometry.clone().applyMatrix4(matrix),
    );
    replace(model, new THREE.Mesh(mergeGeometries(parts), left.material));
  },
  batched(model) {
    const batch = new THREE.BatchedMesh(2, 5000, 5000, model.left.material);
    for (const { geometry, matrix } of [model.left, model.right])
      batch.setMatrixAt(batch.addInstance(batch.addGeometry(geometry)), matrix);
    replace(model, batch);
  },
  ownHook({ left }) {
    left.material.onBeforeCompile = (shader) => {
      const last = "#include <dithering_fragment>";
      shader.fragmentShader = shader.fragmentShader.replace(last, "gl_FragColor.g *= 0.5;");
    };
  },
  shadowOfANewMesh({ root, leaf }) {
    const copy = new THREE.Mesh(leaf.geometry.clone(), leaf.material);
    copy.position.set(0.3, 0.2, 0.5);
    copy.castShadow = true;
    root.add(copy);
  },
  unlit({ left }) {
    const { map, color, vertexColors } = left.material;
    left.material = new THREE.MeshBasicMaterial({ map, color, vertexColors });
  },
  copiedMaterial({ left }) {
    left.material = new THREE.MeshStandardMaterial().copy(left.material);
  },
  async exported({ root }) {
    const bytes = await new GLTFExporter().parseAsync(root, { binary: true });
    root.clear().add((await new GLTFLoader().parseAsync(bytes, "")).scene);
  },
};
