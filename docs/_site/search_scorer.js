// The pages that explain a word come before the names that merely hold it.
var Scorer = {
  objNameMatch: 14,
  objPartialMatch: 2,
  objPrio: {},
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,

  score(result) {
    const [page, title, , , score] = result;
    // Show a name as users write it: without a private module, and a flag after its command.
    result[1] = title
      .replace(/^geoppp\.(analyses|regression|report|space)\.[a-z_.]+/, "")
      .replace(/^geoppp-([a-z-]+)\./, "geoppp $1 ");
    return /^(glossary|how-to|tutorials)/.test(page) ? score + 7 : score;
  },
};
