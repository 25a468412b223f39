// Lists what is wrong with how the page looks. The test's browser runs this.
(() => {
  const faults = [];
  if (getComputedStyle(document.body).marginTop !== "0px") faults.push("the style sheet is not in force");
  if (document.documentElement.scrollWidth > innerWidth) faults.push("the page is wider than the window");
  for (const {name} of performance.getEntriesByType("resource")) {
    if (!name.startsWith(location.origin + "/console/assets/")) faults.push("it fetched " + name);
  }
  for (const input of document.querySelectorAll("input:not([type=hidden])")) {
    if (!input.labels.length && !input.ariaLabel) faults.push("no label on " + input.name);
  }

  // Contrast as WCAG 2.2 defines it, against the nearest opaque background.
  const luminance = (colour) => {
    const [r, g, b] = colour.match(/[\d.]+/g).map((v) => v / 255).map((v) => v <= 0.04045 ? v / 12.92 : ((v + 0.055) / 1.055) ** 2.4);
    return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
  };
  const behind = (e) => {
    const colour = getComputedStyle(e).backgroundColor;
    return colour.startsWith("rgb(") || !e.parentElement ? colour : behind(e.parentElement);
  };
  const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (texts.nextNode()) {
    const e = texts.currentNode.parentElement, text = texts.currentNode.data.trim();
    if (!text || !e.checkVisibility()) continue;
    const style = getComputedStyle(e);
    const ratio = luminance(e instanceof SVGElement ? style.fill : style.color) / luminance(behind(e));
    if (Math.max(ratio, 1 / ratio) < 4.5) faults.push("too little contrast: " + text);
  }
  return faults.join("\n");
})()
