# shellcheck shell=bash disable=SC2154
# The steps up to the baseline's N-best lists. A model's folder also holds its alignments, graph, lattices and lists.

# prepare_language [prepare-lang options]: lang and lm, from $lexicon (or CMUdict) and $arpa (or the training text).
# shellcheck disable=SC2120
prepare_language() {
  bayesctx prepare-lang ${lexicon:+--lexicon "$lexicon"} "$@" lang
  if [[ -n $arpa ]]; then
    bayesctx prepare-lm "$arpa" lm
  else
    bayesctx train-lm data/train lm
  fi
}

extract_features() {
  local set
  for set in train dev test; do
    bayesctx mfcc --keep-imported "data/$set"
  done
}

# recognise MODEL [DATA [LANG]]: MODEL/graph, then MODEL/lattices_SET and MODEL/nbest_SET for DATA/dev and DATA/test.
# A recipe's folder may hold mono_search.toml, with defaults for decoding the model named mono.
recognise() {
  local model=$1 data=${2:-data} lang=${3:-lang} set count="" search=""
  if [[ $model == mono ]]; then
    count=300 # monophones err so often that 100 hypotheses seldom hold a much better one
    search=$(absolute "${recipe_folder:-$(dirname "$0")}")/mono_search.toml
    [[ -f $search ]] || search=""
  fi
  bayesctx make-graph "$lang" lm "$model" "$model/graph"
  for set in dev test; do
    bayesctx decode ${search:+--defaults "$search"} "$data/$set" "$model/graph" "$model" "$model/lattices_$set"
    bayesctx make-nbest ${count:+--count "$count"} "$model/lattices_$set" "$model/nbest_$set"
  done
}

# choose_search_weight_for MODEL DEV OUT [decode options]: OUT/settings.json, for search-settings.
# The language model's best weight runs from 6 for a large English corpus to 20 for a small one spelt in letters, and a
# search far below it loses the right words for good. So a little of dev chooses the weight to search with.
choose_search_weight_for() {
  local model=$1 data=$2 out=$3
  if has_frames 72000 "$data"; then
    bayesctx subset-data --hours 0.2 "$data" "$out/data"
    data=$out/data
  fi
  bayesctx decode "${@:4}" "$data" "$model/graph" "$model" "$out/lattices"
  bayesctx tune-first-pass data/dev "$out/lattices" "$out"
}
