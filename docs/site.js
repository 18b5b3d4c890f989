// The search takes a leading "-" to mean "without this word", and splits a query at each hyphen, so
// it would find no flag. The box shows `--cap-kw` as it was typed, but the search reads `cap*kw`,
// which finds both the flag and its setting `cap_kw`.
const typed = Object.getOwnPropertyDescriptor(HTMLInputElement.prototype, "value");
Object.defineProperty(document.querySelector("[data-md-component=search-query]"), "value", {
  get() {
    return typed.get.call(this).replace(/(^|\s)--/g, "$1").replace(/(\w)-/g, "$1*");
  },
  set: typed.set,
});

// Markdown cannot mark a table, and site.css needs to know the tables of settings.
for (const table of document.querySelectorAll(".md-typeset table")) {
  if (table.rows[0].cells[2]?.textContent === "Default" && table.rows[0].cells.length === 4) {
    table.dataset.settings = "";
  }
}
