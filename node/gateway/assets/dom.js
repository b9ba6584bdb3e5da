// Building and updating the page. Whatever comes from the network or a user is set as text, never as markup.

/** @type {(id: string) => HTMLElement} */
export const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(id: string) => HTMLInputElement} */
export const input = (id) => /** @type {HTMLInputElement} */ (element(id));

/** @type {(tag: string, attributes: Record<string, string>, ...children: (Node | string)[]) => HTMLElement} */
export function make(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

/** @type {(node: Node) => boolean} Whether it has the focus or some of the selected text. */
function isInUse(node) {
  const selection = getSelection();
  const isSelected = selection?.isCollapsed === false && selection.containsNode(node, true);
  return isSelected || node.contains(document.activeElement);
}

/** @type {(node: Node, position: number) => string} What tells a node from its siblings. */
const keyOf = (node, position) => (node instanceof HTMLElement && node.dataset.key) || `${node.nodeName} ${position}`;

/** @type {(shown: ChildNode, wanted: Node) => void} */
function updateNode(shown, wanted) {
  if (!(shown instanceof HTMLElement && wanted instanceof HTMLElement)) {
    if (shown.nodeValue !== wanted.nodeValue && !isInUse(shown)) shown.nodeValue = wanted.nodeValue;
    return;
  }
  for (const name of new Set([...shown.getAttributeNames(), ...wanted.getAttributeNames()])) {
    const value = wanted.getAttribute(name);
    if (value === shown.getAttribute(name)) continue;
    if (value === null) shown.removeAttribute(name);
    // The page's policy forbids setting this one as an attribute.
    else if (name === "style") shown.style.cssText = value;
    else shown.setAttribute(name, value);
  }
  update(shown, ...wanted.childNodes);
}

/**
 * Makes the children of `parent` like `children` by changing only what differs. What has the focus or
 * is selected is neither changed, moved nor removed until a later update finds it free.
 * @type {(parent: HTMLElement, ...children: (Node | string)[]) => void}
 */
export function update(parent, ...children) {
  const wanted = children.map((child) => (typeof child === "string" ? new Text(child) : child));
  const shown = new Map([...parent.childNodes].map((node, position) => [keyOf(node, position), node]));
  const keys = new Set(wanted.map(keyOf));
  for (const [key, node] of shown) if (!keys.has(key) && !isInUse(node)) node.remove();

  let next = parent.firstChild;
  wanted.forEach((node, position) => {
    const old = shown.get(keyOf(node, position));
    if (old) updateNode(old, node);
    if (old === next) next = old.nextSibling;
    else if (!old || !isInUse(old)) parent.insertBefore(old ?? node, next);
  });
}

/** @type {(text: string) => Promise<void>} */
export async function copy(text) {
  if (navigator.clipboard) return navigator.clipboard.writeText(text);
  // Browsers offer that only over HTTPS and on loopback.
  document.addEventListener("copy", (event) => {
    event.clipboardData?.setData("text/plain", text);
    event.preventDefault();
  }, { once: true });
  if (!document.execCommand("copy")) throw new Error("the browser does not allow it");
}
