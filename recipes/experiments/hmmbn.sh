# shellcheck shell=bash disable=SC2154
# Hybrid HMM/BN models. The paper's, bn-a and bn-b, are as large as tri and decode on its graph. The other forms are
# as large as sat and rescore its lattices, each beside a conventional model in the row bn-NAME.baseline.

# shellcheck source=recipes/experiments/on_sat.sh
. "$recipes/experiments/on_sat.sh"

experiment_hmmbn() {
  bayesctx train-bn data/train tri tri bn-a/network
  bayesctx train-bn --variable gender data/train tri tri bn-b/network
  side_by_side recognise_with_network bn-a bn-b

  recognise_with_sat
  adapted_networks
}

recognise_with_network() {
  local model=$1 set
  bayesctx cluster-bn --like tri "$model/network" "$model"
  for set in dev test; do
    bayesctx decode "data/$set" tri/graph "$model" "$model/lattices_$set"
    bayesctx make-nbest "$model/lattices_$set" "$model/nbest_$set"
  done
  tune_system "$model" "$model/nbest"
}

adapted_networks() {
  local name
  bayesctx train-bn sat/data/train sat sat bn-sat/network
  bayesctx cluster-bn --like sat bn-sat/network bn-sat
  bayesctx cluster-bn --like sat --observed bn-sat/network bn-observed
  # The baseline of bn-em gets the same further EM, on the same alignments.
  bayesctx train-mixtures --refine sat/data/train sat bn-sat bn-em
  bayesctx train-mixtures --refine sat/data/train sat sat bn-em.baseline
  for name in weights means narrow; do
    bayesctx condition-bn "$name" sat/data/train sat sat "bn-$name"
  done
  side_by_side rescore_with_network bn-sat bn-observed bn-em bn-em.baseline bn-weights bn-means bn-narrow
  for name in sat observed weights means narrow; do
    rescore_sat_lattices "bn-$name.baseline" sat 2
  done
}

rescore_with_network() {
  rescore_sat_lattices "$1" "$1" 2
}
