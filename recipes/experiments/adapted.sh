# shellcheck shell=bash disable=SC2154
# A stronger base (LDA and MLLT, pronunciation probabilities, fMLLR, boosted MMI), with wide context on top.

# Options of decode. They are defaults, so the user's --config wins. A recipe may append to either list.
adapted_search=(--defaults "$recipes/experiments/adapted_search.toml")
rival_search=(--defaults "$recipes/experiments/denominator_search.toml") # for MMI's denominator lattices

# lda: the projection, triphones on it, and lda/lang with the pronunciation and pause probabilities of their alignments.
train_lda_model() {
  bayesctx train-lda data/train tri lda
  bayesctx project-features data/train lda lda/data/train
  bayesctx train-tri --rounds 1 --gaussians 10 --occupancy-power 0.2 lda/data/train lang tri lda
  bayesctx train-pronunciations data/train lang lda lda/lang
}

train_sat_alone() {
  bayesctx train-sat --defaults "$recipes/experiments/adapted.toml" lda/data/train lda/lang lda sat
}

# sat: the speaker-adaptive model, its graph, and sat/data/SET.
train_sat_model() {
  local set
  train_sat_alone
  bayesctx make-graph lda/lang lm sat sat/graph
  for set in dev test; do
    bayesctx adapt-features "data/$set" sat/graph sat "sat/data/$set"
  done
}

# mmi: sat, trained against its own errors. It shares sat's graph, features and components.
train_mmi_model() {
  local lattices=mmi/denlats
  [[ ! -d mmi/rivals ]] || lattices=mmi/rivals # where the first release put them
  bayesctx train-lm --order 1 data/train mmi/unigram
  # A small model generates the denominator lattices at a fraction of the cost; train-mmi scores them again.
  bayesctx train-component --tying tree --states-at-one-hour 300 --gaussians 4 --filler-gaussians 16 --iterations 4 \
    C3 sat/data/train sat mmi/small
  bayesctx make-graph lda/lang mmi/unigram mmi/small mmi/unigram/graph
  bayesctx decode "${rival_search[@]}" sat/data/train mmi/unigram/graph mmi/small "$lattices"
  bayesctx train-mmi sat/data/train "$lattices" sat mmi
  [[ -L mmi/components ]] || ln -s ../sat/components mmi/components
}

# decode_adapted DATA GRAPH MODEL [OUT]: OUT/lattices_SET, by default in MODEL.
decode_adapted() {
  local set
  for set in dev test; do
    bayesctx decode "${adapted_search[@]}" "$1/$set" "$2" "$3" "${4:-$3}/lattices_$set"
  done
}

# Only the chain to the strongest system, mmi+C1L3R3.loglinear, the row mmi, and a row for each of --compositions.
strongest_system() {
  local composition
  train_lda_model
  train_sat_model
  train_mmi_model
  decode_adapted sat/data sat/graph mmi
  on_lattices tune_system mmi mmi/lattices sat/data
  for composition in C1L3R3 $compositions; do
    train_composition sat "$composition" sat/data
    on_lattices score_and_decide mmi mmi "$composition" loglinear sat/data
  done
}

# The rows that show what wide context adds to sat and to mmi, beside what any second model does.
compare_with_control() {
  decode_adapted sat/data sat/graph sat
  on_lattices tune_system sat sat/lattices sat/data
  on_lattices rescore_system sat sat C1L3R3 loglinear sat/data
  on_lattices rescore_system sat sat control loglinear sat/data
  on_lattices score_and_decide mmi mmi control loglinear sat/data
}

# The same comparison on the paper's features: tri-mbr is tri, with the decision rule of the rows that rescore it.
compare_on_triphones() {
  local composition
  on_lattices tune_system tri-mbr tri/lattices
  for composition in C1L3R3 control; do
    on_lattices rescore_system tri-mbr tri "$composition" loglinear
  done
}

# The rows lda and lda-pron, before any adaptation.
compare_unadapted() {
  local set
  for set in dev test; do
    bayesctx project-features "data/$set" lda "lda/data/$set"
  done
  bayesctx make-graph lang lm lda lda/graph
  decode_adapted lda/data lda/graph lda
  on_lattices tune_system lda lda/lattices lda/data
  bayesctx make-graph lda/lang lm lda lda/pron/graph
  decode_adapted lda/data lda/pron/graph lda lda/pron
  on_lattices tune_system lda-pron lda/pron/lattices lda/data
}

experiment_adapted() {
  strongest_system
  compare_with_control
  compare_on_triphones
  compare_unadapted
}
