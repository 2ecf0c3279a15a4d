# shellcheck shell=bash disable=SC2154
# Polyphone trees of width 1, 2 and 3 (Finke and Rogina, 1997), each with as many Gaussians as tri, on tri's lattices.
# The rows polyN-sat do the same on the speaker-adapted features, with as many Gaussians as sat.

# shellcheck source=recipes/experiments/on_sat.sh
. "$recipes/experiments/on_sat.sh"

experiment_polyphones() {
  side_by_side polyphones_of_width 1 2 3
  recognise_with_sat
  side_by_side adapted_polyphones_of_width 1 2 3
}

polyphones_of_width() {
  local model=poly$1 set
  bayesctx train-polyphones --width "$1" data/train tri "$model"
  for set in dev test; do
    bayesctx realign-lattices "data/$set" lang lm "tri/lattices_$set" "$model" "$model/lattices_$set"
  done
  tune_system "$model" "$model/lattices"
}

adapted_polyphones_of_width() {
  local model=poly$1-sat
  bayesctx train-polyphones --defaults "$recipes/experiments/adapted.toml" --width "$1" sat/data/train sat "$model"
  rescore_sat_lattices "$model" "$model" 3
}
