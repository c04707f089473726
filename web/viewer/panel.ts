// The page's elements. Whatever comes from a model is only ever set as text.

const STYLE = `
html, body { height: 100%; margin: 0; background: #26282c; color: #eee; font: 14px system-ui, sans-serif; overflow: hidden }
canvas { display: block; width: 100%; height: 100%; touch-action: none }
aside { position: fixed; top: 12px; left: 12px; width: 220px; padding: 12px; border-radius: 8px; background: #000a }
h1 { display: inline; font-size: 15px }
label, p { display: flex; justify-content: space-between; align-items: center; gap: 12px; margin: 6px 0 }
select { width: 130px }
[role=alert] { color: #ffb86b }
footer { position: fixed; inset: auto 0 12px }
footer p { margin: 0 16px }
footer input { width: 100%; margin: 0 }
#split { position: fixed; top: 0; bottom: 0; border-left: 1px solid #fff8; pointer-events: none }
summary { cursor: pointer; overflow-wrap: anywhere }
@media (max-width: 600px), (max-height: 420px) {
  aside { top: 8px; left: 8px; padding: 8px 12px; width: auto; max-width: calc(100vw - 40px); max-height: 60vh; overflow: auto }
  select, footer input { min-height: 32px; font-size: 16px }
}`;

export function add<Tag extends keyof HTMLElementTagNameMap>(parent: Element, tag: Tag, text = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  return element;
}

export const sizeText = (bytes: number) =>
  bytes < 1e6 ? `${(bytes / 1e3).toFixed(0)} KB` : `${(bytes / 1e6).toFixed(1)} MB`;

export class Panel {
  private details: HTMLDetailsElement;

  constructor(title: string) {
    add(document.head, "style", STYLE);
    this.details = add(add(document.body, "aside"), "details");
    // On a phone, the open panel would cover the model.
    this.details.open = !matchMedia("(max-width: 600px)").matches;
    add(add(this.details, "summary"), "h1", title);
  }

  figure(label: string, value: string) {
    add(add(this.details, "p", label), "span", value);
  }

  warn(text: string) {
    this.details.open = true;
    add(this.details, "p", text).role = "alert";
  }

  choice(label: string, options: string[], choose: (index: number) => void) {
    const select = add(add(this.details, "label", label), "select");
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
