# shellcheck shell=bash disable=SC2154
# What hmmbn and polyphones share: models of the speaker-adapted features, compared on the lattices of sat.

# shellcheck source=recipes/experiments/adapted.sh
declare -F train_sat_model >/dev/null || . "$recipes/experiments/adapted.sh"

# sat, its lattices and its row.
recognise_with_sat() {
  train_lda_model
  train_sat_model
  decode_adapted sat/data sat/graph sat
  on_lattices tune_system sat sat/lattices sat/data
}

# rescore_sat_lattices ROW MODEL REACH: the row of MODEL alone, on sat's lattices expanded to REACH phones on each side.
rescore_sat_lattices() {
  local row=$1 model=$2 set
  for set in dev test; do
    bayesctx rescore-acoustics --reach "$3" "sat/data/$set" "sat/lattices_$set" "$model" "$model/rescored_$set"
  done
  on_lattices tune_system "$row" "$model/rescored" sat/data
}
