# shellcheck shell=bash disable=SC2154
# The paper's system, from data directories, a lexicon and a language model to the table of results.

paper_stages() {
  local composition
  if at_stage 2 "features"; then
    extract_features
  fi
  if at_stage 3 "monophones from a flat start"; then
    bayesctx train-mono data/train lang mono
  fi
  if at_stage 4 "the triphone baseline"; then
    bayesctx train-tri data/train lang mono tri
  fi
  if wants_gmm_rows && at_stage 5 "lattices and N-best lists"; then
    side_by_side recognise mono tri
  fi
  if wants_gmm_rows && at_stage 6 "the components of p(X|L3) p(X|R3) / p(X|C1)"; then
    for composition in C1L3R3 $compositions; do
      train_composition tri "$composition"
    done
  fi
  if wants_gmm_rows && at_stage 7 "weights on dev, and rescoring"; then
    side_by_side tune_on_own_lists mono tri
    ((stage < 7)) || train_composition tri C1L3R3 # or stage 6 has just done it
    score_and_decide tri tri C1L3R3 none,hard,soft data
    rescore_own_compositions
  fi
  if at_stage 8 "further experiments: ${experiments:-none}"; then
    run_experiments
  fi
  if at_stage 9 "results"; then
    finish
  fi
}

tune_on_own_lists() {
  tune_system "$1" "$1/nbest"
}

# The rows tri+NAME.none, .hard and .soft for each name of --compositions.
rescore_own_compositions() {
  local composition
  for composition in $compositions; do
    rescore_system tri tri "$composition" none,hard,soft
  done
}
