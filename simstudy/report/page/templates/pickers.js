// Without scripts, and in print, every estimand and level is shown.
const pickers = document.getElementById("pickers");
const pick = () => {
  for (const name of ["estimand", "level"]) {
    for (const part of document.querySelectorAll(`[data-${name}]`)) {
      part.classList.toggle("unpicked", part.dataset[name] !== pickers.elements[name].value);
    }
  }
};
pickers.hidden = !pickers.elements.estimand.length;
pickers.addEventListener("change", pick);
pick();

let folded = [];
addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  for (const part of folded) part.open = true;
});
addEventListener("afterprint", () => folded.forEach((part) => (part.open = false)));
