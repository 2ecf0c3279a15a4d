# shellcheck shell=bash disable=SC2154
# A pretrained neural language model on top of the strongest system of each other group. This group runs last.

# shellcheck source=recipes/experiments/adapted.sh
declare -F strongest_system >/dev/null || . "$recipes/experiments/adapted.sh"

# with_neural_lm NAME ROW SCORES DATA OUT: the row NAME, from the row ROW, which was rescored from SCORES_SET and DATA/SET.
with_neural_lm() {
  local name=$1 row=systems/$2 scores=$3 data=$4 out=$5 set
  for set in dev test; do
    bayesctx list-sentences "${scores}_$set" "$row" "$out/sentences_$set"
    bayesctx score-sentences ${neural_lm:+--model "$neural_lm"} "$out/sentences_$set" "$out/scores_$set"
  done
  bayesctx tune-sentences "$(dev_references "$data")" "${scores}_dev" "$row" "$out/scores_dev" "systems/$name"
  for set in dev test; do
    bayesctx rescore --sentence-scores "$out/scores_$set" "$data/$set" "${scores}_$set" "systems/$name"
  done
}

# on_wide_context MODEL DATA: the row MODEL-C1L3R3-lm.
on_wide_context() {
  with_neural_lm "$1-C1L3R3-lm" "$1+C1L3R3.loglinear" "$1/scores/lattices" "$2" "$1/neural_lm"
}

experiment_lm() {
  if runs_experiment adapted || ! { runs_experiment neural || runs_experiment encoder; }; then
    runs_experiment adapted || strongest_system
    on_wide_context mmi sat/data
  fi
  if runs_experiment neural; then on_wide_context tdnn tdnn/data; fi
  if runs_experiment encoder; then on_wide_context encoder encoder/data; fi
}
