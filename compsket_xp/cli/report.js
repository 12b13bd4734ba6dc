// Sorts and searches the table of nodes. Without scripts, the page shows all of it in rank order.
const table = document.getElementById("nodes");
const body = table.tBodies[0];
const search = document.getElementById("search");
const headers = [...table.tHead.rows[0].cells];
const rows = [...body.rows];

function show() {
  const wanted = search.value.trim().toLowerCase();
  for (const row of rows) {
    const names = [...row.querySelectorAll(".searched")].map((cell) => cell.textContent);
    row.hidden = !names.some((name) => name.toLowerCase().includes(wanted));
  }
  const shown = rows.filter((row) => !row.hidden).length;
  document.getElementById("count").textContent = `${shown} of ${rows.length} nodes`;
}

function sortBy(column) {
  const rising = headers[column].getAttribute("aria-sort") !== "ascending";
  const isText = headers[column].classList.contains("text");
  const collator = new Intl.Collator("en", { numeric: true });
  const keyed = rows.map((row) => {
    const cell = row.cells[column];
    return [isText ? cell.textContent : parseFloat(cell.dataset.value), row];
  });
  keyed.sort(([a], [b]) => {
    if (Number.isNaN(a) || Number.isNaN(b)) {
      return Number.isNaN(a) - Number.isNaN(b); // missing numbers come last either way
    }
    return (isText ? collator.compare(a, b) : a - b) * (rising ? 1 : -1);
  });
  body.replaceChildren();
  for (const [, row] of keyed) body.append(row);
  for (const header of headers) header.removeAttribute("aria-sort");
  headers[column].setAttribute("aria-sort", rising ? "ascending" : "descending");
}

headers.forEach((header, column) => header.addEventListener("click", () => sortBy(column)));
search.addEventListener("input", show);
search.hidden = false;
show();
