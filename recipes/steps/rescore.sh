# shellcheck shell=bash
# Rescoring. Each folder systems/NAME gets settings.json, tuned on dev, and hyp.txt and words.ctm for dev and test.

rescored_lists=nbest rescored_words=--no-mbr

# on_lattices FUNCTION ARGUMENT...: a function of this file on whole lattices, with minimum-Bayes-risk words.
on_lattices() {
  local rescored_lists=lattices rescored_words=--mbr
  "$@"
}

# dev_references DATA: data/dev if DATA/dev has its transcripts, since the corpus's scoring rule lies beside that one.
dev_references() {
  if cmp -s "$1/dev/text" data/dev/text; then echo data/dev; else echo "$1/dev"; fi
}

# tune_system NAME LISTS [DATA]: the first pass alone, from LISTS_dev and LISTS_test (LISTS is like tri/nbest).
tune_system() {
  local name=$1 lists=$2 data=${3:-data} set
  bayesctx tune-first-pass "$rescored_words" "$(dev_references "$data")" "${lists}_dev" "systems/$name"
  for set in dev test; do
    bayesctx rescore "$data/$set" "${lists}_$set" "systems/$name"
  done
}

# train_composition MODEL COMPOSITION [DATA]: the MODEL/components that COMPOSITION needs.
train_composition() {
  local model=$1 data=${3:-data} listed line lines=()
  listed=$(bayesctx list-components "$2")
  while read -r line; do lines+=("$line"); done <<<"$listed"
  side_by_side train_listed_component "${lines[@]}"
}

train_listed_component() {
  local fields
  read -r -a fields <<<"$1"
  bayesctx train-component "${fields[@]:1}" "$data/train" "$model" "$model/components/${fields[0]}"
}

# rescore_system NAME MODEL COMPOSITION DECISIONS [DATA]: systems/NAME+COMPOSITION.DECISION for each of DECISIONS.
rescore_system() {
  train_composition "$2" "$3" "${5:-data}"
  score_and_decide "$1" "$2" "$3" "$4" "${5:-data}"
}

# compare_lambdas NAME MODEL COMPOSITION [DATA [LANG]]: the soft decision with the lambda of greatest likelihood,
# on dev (.soft-em) and by cross-validation on the training data (.soft-cv). That of .soft has the fewest dev errors.
compare_lambdas() {
  local name=$1 model=$2 composition=$3 data=${4:-data} lang=${5:-lang}
  local out=$model/lambda/$composition
  train_composition "$model" "$composition" "$data"
  bayesctx force-align "$data/dev" "$lang" "$model" "$model/alignments_dev"
  bayesctx estimate-lambda "$composition" "$data/dev" "$model/alignments_dev" "$model" "$out/em"
  bayesctx cross-validate-lambda "$composition" "$data/train" "$model" "$out/cv"
  score_and_decide "$name" "$model" "$composition" soft-em,soft-cv "$data" --em "$out/em" --cv "$out/cv"
}

# score_and_decide NAME MODEL COMPOSITION DECISIONS DATA [estimate-weights options]: with the components as they are.
score_and_decide() {
  local name=$1 model=$2 composition=$3 decisions=$4 data=$5 set decision systems=()
  local scores=$model/scores/$rescored_lists
  shift 5
  for decision in ${decisions//,/ }; do
    systems+=("systems/$name+$composition.$decision")
  done
  for set in dev test; do
    bayesctx score-segments "$composition" "$data/$set" "$model/${rescored_lists}_$set" "$model" "${scores}_$set"
  done
  bayesctx estimate-weights --decisions "$decisions" --baseline "$name" "$rescored_words" "$@" \
    "$composition" "$(dev_references "$data")" "${scores}_dev" "systems/$name+$composition"
  for set in dev test; do
    bayesctx rescore "$data/$set" "${scores}_$set" "${systems[@]}"
  done
}
