// The page's elements. Whatever comes from a model is only ever set as text.

const STYLE = `
html, body { height: 100%; margin: 0; background: #26282c; color: #eee; font: 14px system-ui, sans-serif; overflow: hidden }
canvas { display: block; width: 100%; height: 100%; touch-action: none }
aside { position: fixed; top: 12px; left: 12px; width: 220px; padding: 12px; border-radius: 8px; background: #000a }
h1 { margin: 0 0 8px; font-size: 15px; overflow-wrap: anywhere }
label, p { display: flex; justify-content: space-between; align-items: center; gap: 12px; margin: 6px 0 }
select { width: 130px }
[role=alert] { color: #ffb86b }
footer { position: fixed; inset: auto 0 12px }
footer p { margin: 0 16px }
footer input { width: 100%; margin: 0 }
#split { position: fixed; top: 0; bottom: 0; border-left: 1px solid #fff8; pointer-events: none }`;

export function add<Tag extends keyof HTMLElementTagNameMap>(parent: Element, tag: Tag, text = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  return element;
}

export const sizeText = (bytes: number) =>
  bytes < 1e6 ? `${(bytes / 1e3).toFixed(0)} KB` : `${(bytes / 1e6).toFixed(1)} MB`;

export class Panel {
  private aside: HTMLElement;

  constructor(title: string) {
    add(document.head, "style", STYLE);
    this.aside = add(document.body, "aside");
    add(this.aside, "h1", title);
  }

  figure(label: string, value: string) {
    add(add(this.aside, "p", label), "span", value);
  }

  warn(text: string) {
    add(this.aside, "p", text).role = "alert";
  }

  choice(label: string, options: string[], choose: (index: number) => void) {
    const select = add(add(this.aside, "label", label), "select");
    select.ariaLabel = label;
    for (const option of options) add(select, "option", option);
    select.onchange = () => choose(select.selectedIndex);
  }

  /** It reports the share of the width that the source gets. */
  slider(move: (share: number) => void) {
    const line = add(document.body, "div");
    const footer = add(document.body, "footer");
    add(add(footer, "p", "Source"), "span", "Kernels");
    const input = add(footer, "input");
    Object.assign(input, {
      type: "range",
      max: 1,
      step: "any",
      value: 0.5,
      ariaLabel: "Source against kernels",
    });
    line.id = "split";
    const moved = () => {
      line.style.left = `${100 * input.valueAsNumber}%`;
      move(input.valueAsNumber);
    };
    input.oninput = moved;
    moved();
  }
}
