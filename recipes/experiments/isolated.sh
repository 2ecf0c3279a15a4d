# shellcheck shell=bash
# Longest-match units on isolated words, which forced alignment cuts out of dev and test. The table is
# isolated/results.tsv. A corpus of few words (AN4) gets the digits and letters; any other, 5,000 words.

experiment_isolated() {
  local set words cut=() models=(isolated/{phone,demi-syllable}.{none,one,word})
  mkdir -p isolated
  words=$(bayesctx describe-data vocabulary data/train)
  if ((words < 500)); then
    printf '%s\n' ZERO ONE TWO THREE FOUR FIVE SIX SEVEN EIGHT NINE {A..Z} >isolated/vocabulary.txt
    cut=(--tokens-per-word 1000)
  else
    bayesctx choose-vocabulary data/dev data/test lang lm isolated/vocabulary.txt
  fi
  for set in dev test; do
    bayesctx force-align "data/$set" lang tri "tri/alignments_$set"
    bayesctx cut-words ${cut[@]+"${cut[@]}"} isolated/vocabulary.txt "data/$set" lang "tri/alignments_$set" \
      "isolated/data/$set"
  done
  bayesctx accumulate-words data/train tri isolated/words
  side_by_side recognise_with_units "${models[@]}"
  bayesctx compare-units isolated/data "${models[@]}" isolated/results.tsv
}

# recognise_with_units isolated/UNIT.LIMIT
recognise_with_units() {
  local model=$1 name=${1##*/} set
  bayesctx build-units --unit "${name%.*}" --limit "${name#*.}" isolated/vocabulary.txt lang isolated/words "$model"
  bayesctx make-graph "$model" "$model" "$model" "$model/graph"
  for set in dev test; do
    bayesctx decode "isolated/data/$set" "$model/graph" "$model" "$model/lattices_$set"
  done
}
