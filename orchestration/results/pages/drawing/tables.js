// A click on a heading of a sortable table orders its rows by that column, and another reverses them.

document.addEventListener("click", ({target}) => {
  const heading = target.closest(".sortable th"), body = heading?.closest("table").tBodies[0];
  if (!heading) return;
  const sign = heading.ariaSort === "ascending" ? -1 : 1, text = row => row.cells[heading.cellIndex].textContent;
  const value = row => text(row).startsWith("never") ? Number.MAX_VALUE : parseFloat(text(row).replaceAll(",", ""));
  const byText = (a, b) => text(a).localeCompare(text(b), "en", {numeric: true});
  // What has no number goes last either way.
  const order = (a, b) => isNaN(value(a)) - isNaN(value(b)) || sign * (isNaN(value(a)) ? byText(a, b) : value(a) - value(b));
  body.append(...[...body.rows].sort(order));
  for (const each of heading.parentNode.cells) each.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
});
